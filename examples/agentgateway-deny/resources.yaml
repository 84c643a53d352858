# A catch-all allow, narrowed by denies. One of them stands for a requirement.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: agentgateway}
spec:
  issuer: https://id.example.com
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: agentgateway}
spec:
  authRefs: [{name: agentgateway}]
  backends:
  - {name: everything, url: "http://127.0.0.1:3001/mcp"}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: agentgateway}
spec:
  targetRefs: [{name: agentgateway}]
  rules:
  - {name: everyone, effect: allow, subjects: ["*"], when: "true"}
  - {name: no-environment, effect: deny, subjects: ["*"], tools: [printEnv]}
  - {name: banned, effect: deny, subjects: ["user:banned"], when: "true"}
  - {name: needs-an-email, effect: deny, subjects: ["*"], when: "!has(jwt.email)"}
