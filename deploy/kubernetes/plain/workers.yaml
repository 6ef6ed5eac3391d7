apiVersion: apps/v1
kind: Deployment
metadata:
  name: dist-escape-worker
  labels:
    app.kubernetes.io/name: dist-escape
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: dist-escape
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dist-escape
        app.kubernetes.io/component: worker
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      # It ends at once where the image was built on this kind of processor.
      initContainers:
        - name: compile
          image: dist-escape:0.3.0
          args: [dist-escape, compile]
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      containers:
        - name: worker
          image: dist-escape:0.3.0
          args:
            - dask
            - worker
            - --protocol=tls
            - --host=$(POD_IP)
            # Keep these two in step with the limits below, the memory a little under.
            - --nthreads=2
            - --memory-limit=3800MiB
            - --death-timeout=600
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          envFrom:
            - configMapRef: {name: dist-escape-dask}
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - name: DASK_SCHEDULER_ADDRESS
              value: tls://dist-escape-scheduler:8786
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: dist-escape-data}
        - name: tls
          secret: {secretName: dist-escape-tls, defaultMode: 288}  # 0440
        - name: tmp
          emptyDir: {sizeLimit: 20Gi}
