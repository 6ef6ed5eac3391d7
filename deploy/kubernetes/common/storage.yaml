# The input, stores, checkpoints and models. Every worker and job mounts it at /data.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dist-escape-data
  labels:
    app.kubernetes.io/name: dist-escape
spec:
  # Add the storageClassName of a class that offers this mode, such as NFS or CephFS.
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
