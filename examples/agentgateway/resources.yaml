# CEL rules on the item, the subject and a nested claim.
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
  - effect: allow
    subjects: ["*"]
    when: 'mcp.tool.name == "echo"'
  - effect: allow
    subjects: ["*"]
    when: 'jwt.sub == "test-user" && mcp.tool.name == "add"'
  - effect: allow
    subjects: ["*"]
    when: 'mcp.tool.name == "printEnv" && jwt.nested.key == "value"'
  - effect: allow
    subjects: ["*"]
    when: 'jwt.sub == "admin" && mcp.tool.name in ["add", "sample"]'
  - effect: allow
    subjects: ["*"]
    when: 'mcp.prompt.name == "greeting" && mcp.prompt.target == "everything"'
  - effect: allow
    subjects: ["*"]
    when: 'mcp.resource.name.startsWith("demo://public/")'
