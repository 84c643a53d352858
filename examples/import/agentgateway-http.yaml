binds:
- port: 3000
  listeners:
  - routes:
    - policies:
        jwtAuth:
          issuer: https://id.example.com
          audiences: [https://mcp.example.com]
          jwks: {url: "https://id.example.com/keys"}
        authorization:
          rules:
          - 'request.method == "GET"'
          - 'jwt.sub == "admin" && request.path.startsWith("/api/items/")'
      backends:
      - host: 127.0.0.1:3002
      matches:
      - path: {pathPrefix: /api}
