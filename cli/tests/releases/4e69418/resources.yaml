# Every field that this release has. Nothing here is served, so no URL is ever fetched.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: corp, namespace: mcpgate-system}
spec:
  issuer: https://id.example.com
  discoveryUrl: https://id.example.com/.well-known/openid-configuration
  audiences: [mcp]
  clientIds: [agent]
  algorithms: [RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, ES512, EdDSA]
  clockSkewSeconds: 10
  jwksCacheSeconds: 600
  groupClaims: [groups, realm.roles]
  introspection: {url: "https://id.example.com/introspect", clientId: mcpgate, clientSecretRef: {name: corp, key: client}}
  tls: {caSecretRef: {name: corp, key: ca}}
  bearerSecretRef: {name: corp, key: bearer}
  allowedNamespaces: [team]
  allowTokenForwarding: true
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: plain, namespace: team}
spec: {issuer: "http://plain.example.com", allowInsecureHttp: true, jwks: {uri: "http://plain.example.com/keys"}}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: stored, namespace: team}
spec: {issuer: "https://stored.example.com", jwks: {secretRef: {name: keys, key: jwks}}}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: tools, namespace: team, labels: {tier: gold}}
spec:
  path: /tools
  hostnames: [mcp.example.com]
  publicUrl: https://mcp.example.com/tools
  authRefs: [{name: corp, namespace: mcpgate-system}]
  allowedOrigins: ["https://app.example.com"]
  scopesSupported: [deploy]
  denial: {httpStatus: 403, explain: true}
  extraMethods: [vendor/status]
  backends:
  - name: files
    prefix: f_
    service: {name: files, port: 8443, path: /rpc, scheme: https}
    tls: {caSecretRef: {name: files, key: ca}}
    credentials: {bearerSecretRef: {name: files, key: token}}
    claimHeaders: {x-user: sub}
    expose:
      tools: ["*"]
      exceptTools: [debug]
      prompts: ["*"]
      exceptPrompts: [internal]
      resources: ["file:///**"]
      exceptResources: ["file:///docs/private/**"]
    modes: {read: ["get_*"], write: [get_lock], trustAnnotations: false}
  - name: ci
    url: https://ci.example.com/mcp
    credentials:
      tokenExchange:
        url: https://id.example.com/token
        clientId: mcpgate
        clientSecretRef: {name: ci, key: client}
        audience: ci
        resource: https://ci.example.com
        scopes: [builds]
        tls: {caSecretRef: {name: ci, key: ca}}
        allowInsecureHttp: false
  - {name: chat, url: "https://chat.example.com/mcp", credentials: {header: {name: x-api-key, secretRef: {name: chat, key: key}}}}
  - {name: own, url: "https://own.example.com/mcp", credentials: {passthrough: true}}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: languages, namespace: team}
spec:
  authRefs: [{name: plain}, {name: stored}]
  backends: [{name: main, service: {name: main, port: 80}}]
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: api, namespace: team}
spec:
  protocol: Http
  path: /api
  allowUnauthenticated: true
  backends: [{name: api, service: {name: api, port: 80}}]
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: rules, namespace: team}
spec:
  selector:
    matchLabels: {tier: gold}
    matchExpressions: [{key: tier, operator: In, values: [gold]}, {key: retired, operator: DoesNotExist}]
  rules:
  - {name: readers, effect: allow, subjects: ["group:dev"], tools: ["*"], modes: [read], backends: [files]}
  - {name: documents, effect: allow, subjects: ["group:dev"], prompts: ["*"], resources: ["file:///docs/**"]}
  - {name: owner, effect: allow, subjects: ["user:ada"], tools: ["*"]}
  - {name: deployers, effect: allow, subjects: ["group:dev"], tools: [ci_deploy], scopes: [deploy], stepUp: true}
  - {name: production, effect: deny, subjects: ["*"], tools: [ci_deploy], when: 'mcp.tool.arguments.env == "prod"'}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: guard, namespace: mcpgate-system}
spec:
  scope: Cluster
  namespaces: [team]
  targetRefs: [{name: tools, namespace: team}]
  rules: [{name: no-deletes, effect: deny, subjects: ["*"], tools: ["*delete*"]}]
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: trial, namespace: team}
spec:
  targetRefs: [{name: tools}]
  enforcement: DryRun
  rules: [{effect: deny, subjects: ["*"], tools: ["*"]}]
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: roles, namespace: team}
spec:
  targetRefs: [{name: languages}]
  roles:
    claim: scope
    mapping: {read-only: reader}
    definitions: [{name: reader, allowTools: ["get_*"], denyTools: [get_secret]}]
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: cedar, namespace: team}
spec:
  targetRefs: [{name: languages}]
  cedar:
    policies: ['permit(principal, action, resource) when { resource has owner && resource.owner == principal.claim_sub };']
    entities: '[{"uid": "Tool::deploy", "attrs": {"owner": "ada"}}]'
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: asked, namespace: team}
spec:
  authRefs: [{name: plain}]
  backends: [{name: main, service: {name: main, port: 80}}]
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: pdp, namespace: team}
spec:
  targetRefs: [{name: asked}]
  pdp:
    url: https://pdp.example.com
    grants: true
    claimMapping: mpe
    includeArgs: true
    includeOperation: true
    cacheSeconds: 5
    timeoutSeconds: 2
    tls: {caSecretRef: {name: pdp, key: ca}, insecureSkipVerify: false}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: http, namespace: team}
spec:
  targetRefs: [{name: api}]
  http: {rules: ['request.method == "GET"']}
