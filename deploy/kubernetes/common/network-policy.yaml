# Whoever reaches a scheduler or a worker can run code on it, so these pods talk only to each other.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dist-escape
  labels:
    app.kubernetes.io/name: dist-escape
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: dist-escape
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: dist-escape
    # The Dask operator, if there is one, retires workers through the scheduler's HTTP port.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
      ports:
        - {protocol: TCP, port: 8787}
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: dist-escape
    # DNS, to find the scheduler's Service. For S3, add a rule with the endpoint's ipBlock and port.
    - to:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: kube-system
      ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
