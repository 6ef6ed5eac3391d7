# Dask's settings in every pod. /tls is the secret dist-escape-tls, which holds the files of make-tls.sh.
apiVersion: v1
kind: ConfigMap
metadata:
  name: dist-escape-dask
  labels:
    app.kubernetes.io/name: dist-escape
data:
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME: tls
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/tls.key
  # TLS does not cover the scheduler's HTTP port, so that serves the readiness probe alone.
  DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES: '["distributed.http.health"]'
  # A job whose workers are all gone fails, instead of waiting for ever.
  DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT: 10m
