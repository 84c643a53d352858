# The MCP project's sample server. It checks no one's identity itself.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: everything
spec:
  replicas: 1
  selector:
    matchLabels: {app: everything}
  template:
    metadata:
      labels: {app: everything, mcpgate.dev/backend: "true"}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: docker.io/library/node:22-alpine
          args: [npx, --yes, "@modelcontextprotocol/server-everything@2026.8.31", streamableHttp]
          ports:
            - {name: mcp, containerPort: 3001, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: mcp}
            periodSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
---
apiVersion: v1
kind: Service
metadata:
  name: everything
spec:
  selector: {app: everything}
  ports:
    - {name: mcp, port: 8080, targetPort: mcp, protocol: TCP}
---
# Without this, any pod could call the server directly and skip the gateway.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: only-through-mcpgate
spec:
  podSelector:
    matchLabels: {mcpgate.dev/backend: "true"}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: mcpgate-system}
          podSelector:
            matchLabels: {app.kubernetes.io/name: mcpgate, app.kubernetes.io/component: gateway}
