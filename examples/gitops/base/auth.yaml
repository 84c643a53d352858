# Put your issuer here, and its host in the chart's allowedHosts.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata:
  name: corp
spec:
  issuer: https://id.example.com
  audiences: [https://mcp.example.com]
