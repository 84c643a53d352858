version: 1
callers:
  developer: {sub: user@example.com, roles: [developer], groups: [engineering], scope: read write}
tests:
- {caller: developer, tool: weather, arguments: {location: New York}, pdp: allow, expect: allow, listed: true}
- {caller: developer, tool: weather, arguments: {location: Paris}, pdp: deny, expect: deny, listed: false}
