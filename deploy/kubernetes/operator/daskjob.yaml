# The operator makes a cluster for this job, and deletes it afterwards. It copies the labels to every pod.
# For MC+, take the job's args from ../plain/regress.yaml. The name also stands in the addresses and the selector.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dist-escape-job
  labels:
    app.kubernetes.io/name: dist-escape
spec:
  job:
    spec:
      restartPolicy: Never
      # Time to finish the sweep or the column, and to save it.
      terminationGracePeriodSeconds: 180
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
        - name: job
          image: dist-escape:0.3.0
          args:
            # The operator never starts a job again.
            - retry.sh
            - factorize.sh
            - /data/factorize
            - /data/ratings
            - --
            - --rank=32
            - --test-fraction=0.1
            - --json
          envFrom:
            - configMapRef: {name: dist-escape-dask}
          env:
            # Left out, the operator would set a tcp:// address.
            - name: DASK_SCHEDULER_ADDRESS
              value: tls://dist-escape-job-scheduler:8786
            - name: DIST_ESCAPE_WAIT_FOR_WORKERS
              value: "2"
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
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
          emptyDir: {sizeLimit: 1Gi}
  cluster:
    spec:
      worker:
        replicas: 2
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
                # The operator sets this, and deletes the deployment of that name when it scales down.
                - --name=$(DASK_WORKER_NAME)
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
                  value: tls://dist-escape-job-scheduler:8786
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
      scheduler:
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
                # The operator retires workers through the API. TLS does not cover it; the NetworkPolicy does.
                - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
                  value: '["distributed.http.health", "distributed.http.scheduler.api"]'
              ports:
                - {name: tcp-comm, containerPort: 8786}
                - {name: http-dashboard, containerPort: 8787}
              readinessProbe:
                httpGet: {path: /health, port: http-dashboard}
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
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dist-escape-job
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
