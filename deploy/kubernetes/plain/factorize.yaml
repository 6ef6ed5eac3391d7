apiVersion: batch/v1
kind: Job
metadata:
  name: dist-escape-factorize
  labels:
    app.kubernetes.io/name: dist-escape
spec:
  # Each new pod resumes from the checkpoint.
  backoffLimit: 6
  podFailurePolicy:
    rules:
      # An eviction is not the job's fault, and does not count.
      - action: Ignore
        onPodConditions:
          - {type: DisruptionTarget, status: "True"}
      # Bad input stays bad.
      - action: FailJob
        onExitCodes: {operator: In, values: [2]}
  # The old pod must have saved its checkpoint before the new one reads it.
  podReplacementPolicy: Failed
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dist-escape
        app.kubernetes.io/component: job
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
            - name: DASK_SCHEDULER_ADDRESS
              value: tls://dist-escape-scheduler:8786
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
