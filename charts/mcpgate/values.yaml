image:
  # No image is published: build the Dockerfile and push it to a registry of yours.
  repository: localhost/mcpgate
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# The URL at which clients reach the gateway. Empty: the address of its Service.
publicUrl: ""
# Hosts that resources outside the install namespace may name in URLs. "*" is a wildcard, as in "*.example.com".
allowedHosts: []
# The namespaces to serve besides the install namespace. They must exist. Empty: all.
watchNamespaces: []
# Listen on IPv6 as well as IPv4. The nodes must have it.
ipv6: false
# The pods' user and group: a number, or "platform" to name none. "auto" is "platform" on OpenShift, and 65532 elsewhere.
userId: auto
# The format of both components' logs: text or json.
logFormat: text

crds:
  # CRDs that exist and belong to no release, or to another, are left alone either way. Argo CD renders the chart
  # without seeing them, so there set this to false if something else owns them.
  install: true

rbac:
  # Adds the three kinds to the cluster's view, edit and admin roles.
  aggregate: true
  # The operator reads no tenant's Secrets or pods, except in namespaces that grant it. See docs/tenancy.md.
  minimal: false

webhook:
  enabled: true
  # Ignore lets you apply resources while no operator runs. A broken one that gets in still fails closed.
  failurePolicy: Ignore
  timeoutSeconds: 5

operator:
  replicas: 2
  # 0 rotates only on request.
  sessionKeyRotationDays: 30
  # A Secret with tls.crt, tls.key and ca.crt, as cert-manager writes it. Empty: the operator makes its own CA.
  caSecretName: ""
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 512Mi}
  disruptionBudget: {enabled: true, maxUnavailable: 1}
  extraArgs: []
  extraEnv: []
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # Empty: spread over nodes and zones where that is possible.
  topologySpreadConstraints: []
  priorityClassName: ""

gateway:
  replicas: 2
  # Lets routes with allowUnauthenticated serve.
  allowUnauthenticated: false
  # "-" for standard output, "off", or a path on one of extraVolumes.
  auditLog: "-"
  # Writes a second record for each allowed call, with its outcome and duration.
  auditOutcomes: false
  # Refuses a request whose audit record cannot be written.
  auditRequired: false
  # Address ranges of the proxies in front, such as 10.0.0.0/16. Their X-Forwarded-For gives the caller's address.
  trustedProxies: []
  # After 30 seconds without an operator, new sessions go to a Service's cluster address in place of its last known
  # pods. No operator has checked where that address leads: see docs/tenancy.md.
  staleFallback: false
  # A container that restarts without an operator serves its last config, if an operator was heard within this time.
  # 0 saves no config.
  savedConfigMaxAgeSeconds: 86400
  # An OTLP/HTTP collector for traces, such as http://collector.monitoring:4318.
  otlpEndpoint: ""
  # A kubernetes.io/tls Secret. With it the gateway serves HTTPS; you will want service.port 443.
  tlsSecretName: ""
  # A stopping pod goes on accepting for delaySeconds, until Services have dropped it, then gives calls timeoutSeconds.
  drain: {delaySeconds: 5, timeoutSeconds: 30}
  service: {type: ClusterIP, port: 80, annotations: {}}
  autoscaling: {enabled: false, minReplicas: 2, maxReplicas: 10, targetCPUUtilizationPercentage: 70}
  # The memory budget and the caches each get a quarter of limits.memory. There is a worker for each CPU of limits.cpu;
  # without that limit there are two for each CPU requested, and at least two.
  resources:
    requests: {cpu: 100m, memory: 64Mi}
    limits: {memory: 1Gi}
  disruptionBudget: {enabled: true, maxUnavailable: 1}
  extraArgs: []
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []
  priorityClassName: ""

# The Redis or Valkey that gateways share. Logins need one: set url or bundled.
store:
  # redis://[USER@]HOST[:PORT][/DATABASE], or rediss:// for TLS.
  url: ""
  # {name, key} of a Secret in the install namespace. The key is "password" by default. A bundled store needs none.
  passwordSecretRef: {}
  # {name, key} of the PEM certificates that verify a rediss:// store. The key is "ca.crt" by default.
  caSecretRef: {}
  # Runs one Valkey with a password, a NetworkPolicy and a volume.
  bundled: false
  valkey:
    image: docker.io/valkey/valkey:9.1-alpine
    # Empty: the cluster's default class. Neither this nor the size can be changed by an upgrade.
    storageClassName: ""
    storageSize: 2Gi
    # Records get half of limits.memory.
    resources:
      requests: {cpu: 50m, memory: 128Mi}
      limits: {memory: 512Mi}
    podAnnotations: {}
    podLabels: {}
    nodeSelector: {}
    tolerations: []
    affinity: {}
    priorityClassName: ""

ingress:
  enabled: false
  className: ""
  annotations: {}
  # Empty: the host of publicUrl, or any host.
  hosts: []
  tlsSecretName: ""

httpRoute:
  enabled: false
  annotations: {}
  parentRefs: []
  # Empty: the host of publicUrl, or those of the parent.
  hostnames: []

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

prometheusRule:
  # Alerts on a stale config and on lost audit records, for the Prometheus operator.
  enabled: false
  labels: {}

dashboard:
  # A ConfigMap with the Grafana dashboard, labelled for Grafana's sidecar.
  enabled: false
  labels: {grafana_dashboard: "1"}

networkPolicy:
  # Lets only gateway pods reach the config stream.
  enabled: false
  # In each of these namespaces, pods labelled mcpgate.dev/backend=true accept connections from the gateway alone.
  backendNamespaces: []
  egress:
    # Lets gateways reach only DNS, pods in the served namespaces, and what the values below allow.
    enabled: false
    # Port 443 of public addresses, for issuers and backends on the internet.
    publicHttps: true
    # The addresses and ports behind the Service "kubernetes". With cidrs, gateways may reach the API server, and the
    # operator may reach only that and DNS. Without, the operator is not restricted.
    apiServer: {cidrs: [], ports: [443, 6443]}
    # More egress rules for the gateways, as in a NetworkPolicy.
    extraRules: []
