apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata:
  name: everything
spec:
  targetRefs:
    - name: everything
  rules:
    - name: developers
      effect: allow
      subjects: ["group:developers"]
      tools: [echo, get-sum]
    - name: admins
      effect: allow
      subjects: ["group:admins"]
      tools: ["*"]
