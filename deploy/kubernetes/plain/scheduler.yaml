apiVersion: v1
kind: Service
metadata:
  name: dist-escape-scheduler
  labels:
    app.kubernetes.io/name: dist-escape
spec:
  selector:
    app.kubernetes.io/name: dist-escape
    app.kubernetes.io/component: scheduler
  ports:
    - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dist-escape-scheduler
  labels:
    app.kubernetes.io/name: dist-escape
spec:
  replicas: 1
  # Two schedulers behind one Service would split the workers between them.
  strategy: {type: Recreate}
  selector:
    matchLabels:
      app.kubernetes.io/name: dist-escape
      app.kubernetes.io/component: scheduler
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dist-escape
        app.kubernetes.io/component: scheduler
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
      containers:
        - name: scheduler
          image: dist-escape:0.3.0
          args:
            - dask
            - scheduler
            - --protocol=tls
            - --host=$(POD_IP)
            - --port=8786
            - --no-dashboard
            - --dashboard-address=$(POD_IP):8787
          envFrom:
            - configMapRef: {name: dist-escape-dask}
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-health, containerPort: 8787}
          readinessProbe:
            httpGet: {path: /health, port: http-health}
            periodSeconds: 5
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tls
          secret: {secretName: dist-escape-tls, defaultMode: 288}  # 0440
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
