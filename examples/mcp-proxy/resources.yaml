# Roles from the scope claim, on two backends. No role reaches a tool that its backend does not expose.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: mcp-proxy}
spec:
  issuer: https://id.example.com
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: mcp-proxy}
spec:
  authRefs: [{name: mcp-proxy}]
  backends:
  - {name: files, prefix: files/, url: "http://127.0.0.1:3001/mcp", expose: {exceptTools: [format_disk]}}
  - {name: admin, prefix: admin/, url: "http://127.0.0.1:3002/mcp"}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: mcp-proxy}
spec:
  targetRefs: [{name: mcp-proxy}]
  roles:
    claim: scope
    mapping: {admin: admin, read-only: reader, dev: developer, edit: editor}
    definitions:
    - {name: admin}
    - {name: reader, allowTools: [files/read_file, files/list_dir]}
    - {name: developer, denyTools: [admin/restart, admin/shutdown]}
    - {name: editor, allowTools: [files/write_file, files/delete_file], denyTools: [files/delete_file]}
  rules:
  - {name: prompts-and-resources, effect: allow, subjects: ["*"], prompts: ["*"], resources: ["*"]}
