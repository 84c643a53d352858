# Put your issuer here, and its host in the chart's allowedHosts. A token's audience must be the route's public URL.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata:
  name: corp
spec:
  issuer: https://id.example.com
