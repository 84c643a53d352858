# Served at /team-a/everything/mcp.
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata:
  name: everything
spec:
  authRefs:
    - name: corp
  backends:
    - name: everything
      service: {name: everything, port: 8080, path: /mcp}
