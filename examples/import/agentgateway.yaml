binds:
- port: 3000
  listeners:
  - routes:
    - policies:
        jwtAuth:
          issuer: https://id.example.com
          audiences: [https://mcp.example.com]
          jwks: {file: ./keys.json}
        mcpAuthorization:
          rules:
          - 'mcp.tool.name == "echo"'
          - 'jwt.sub == "test-user" && mcp.tool.name == "add"'
          - 'mcp.tool.name == "printEnv" && jwt.nested.key == "value"'
          - 'jwt.sub == "admin" && mcp.tool.name in ["add", "sample"]'
          - 'mcp.prompt.name == "greeting" && mcp.prompt.target == "everything"'
          - 'mcp.resource.name.startsWith("demo://public/")'
      backends:
      - mcp:
          targets:
          - {name: everything, mcp: {host: "http://127.0.0.1:3001/mcp"}}
