# What resources.yaml means in this release, with every field of a test file.
version: 1
route: team/tools
callers:
  ada: {sub: ada}
  dev: {sub: bob, groups: [dev]}
  reader: {sub: eve, scope: read-only}
tests:
- {name: a read, caller: dev, tool: f_get_file, expect: allow, rule: readers, listed: true}
- {claims: {sub: cy, realm: {roles: [dev]}}, tool: f_get_file, expect: allow}
- {caller: dev, tool: f_get_lock, expect: deny, listed: false}
- {caller: dev, tool: f_put, annotations: {readOnlyHint: true}, expect: deny}
- {caller: dev, tool: chat_search, mode: read, expect: deny}
- {caller: dev, prompt: f_greet, expect: allow, rule: documents}
- {caller: dev, prompt: f_internal, expect: deny}
- {caller: dev, resource: "file:///docs/a/b", backend: files, expect: allow}
- {caller: dev, resource: "file:///docs/private/b", backend: files, expect: deny}
- {caller: dev, tool: ci_deploy, arguments: {env: test}, expect: stepUp}
- {claims: {sub: bob, groups: [dev], scope: deploy}, tool: ci_deploy, arguments: {env: test}, expect: allow, rule: deployers}
- {caller: ada, tool: ci_deploy, arguments: {env: prod}, expect: deny, rule: production, listed: true}
- {caller: ada, tool: ci_deploy, expect: deny}
- {caller: ada, tool: own_anything, expect: allow, rule: owner}
- {caller: ada, tool: own_delete_all, expect: deny, rule: no-deletes}
- {caller: ada, tool: f_debug, expect: deny}
- {tool: f_get_file, expect: deny}
- {route: team/languages, caller: reader, tool: get_file, expect: allow}
- {route: team/languages, caller: reader, tool: get_secret, expect: deny}
- {route: team/languages, caller: ada, tool: deploy, expect: allow}
- {route: team/languages, caller: dev, tool: deploy, expect: deny}
- {route: team/asked, caller: ada, tool: search, expect: pdp}
- {route: team/asked, caller: ada, tool: search, pdp: allow, expect: allow}
- {route: team/asked, caller: ada, tool: search, pdp: deny, expect: deny}
- route: team/api
  request: {method: GET, path: /api/items, host: mcp.example.com, headers: {accept: text/html}, source: 192.0.2.1}
  expect: allow
- {route: team/api, request: {method: POST, path: /api/items}, expect: deny}
