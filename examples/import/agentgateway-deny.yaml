binds:
- port: 3000
  listeners:
  - routes:
    - policies:
        jwtAuth:
          issuer: https://id.example.com
          audiences: [https://mcp.example.com]
          jwks: {url: "https://id.example.com/keys"}
        mcpAuthorization:
          rules:
          - allow: 'true'
          - deny: 'mcp.tool.name == "printEnv" || jwt.sub == "banned"'
          - require: 'has(jwt.email)'
      backends:
      - mcp:
          targets:
          - {name: everything, mcp: {host: "http://127.0.0.1:3001/mcp"}}
