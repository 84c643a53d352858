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

crds:
  # CRDs that exist and belong to no release, or to another, are left alone either way.
  install: true

rbac:
  # Adds the three kinds to the cluster's view, edit and admin roles.
  aggregate: true

webhook:
  enabled: true
  # Ignore lets you apply resources while no operator runs. A broken one that gets in still fails closed.
  failurePolicy: Ignore
  timeoutSeconds: 5

operator:
  replicas: 2
  # 0 rotates only on request.
  sessionKeyRotationDays: 30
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
  # An OTLP/HTTP collector for traces, such as http://collector.monitoring:4318.
  otlpEndpoint: ""
  # A kubernetes.io/tls Secret. With it the gateway serves HTTPS; you will want service.port 443.
  tlsSecretName: ""
  # A stopping pod goes on accepting for delaySeconds, until Services have dropped it, then gives calls timeoutSeconds.
  drain: {delaySeconds: 5, timeoutSeconds: 30}
  service: {type: ClusterIP, port: 80, annotations: {}}
  autoscaling: {enabled: false, minReplicas: 2, maxReplicas: 10, targetCPUUtilizationPercentage: 70}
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

dashboard:
  # A ConfigMap with the Grafana dashboard, labelled for Grafana's sidecar.
  enabled: false
  labels: {grafana_dashboard: "1"}

networkPolicy:
  # Lets only gateway pods reach the config stream.
  enabled: false
  # In each of these namespaces, pods labelled mcpgate.dev/backend=true accept connections from the gateway alone.
  backendNamespaces: []
