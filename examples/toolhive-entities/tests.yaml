version: 1
callers:
  owner: {sub: user123}
  other: {sub: user456}
tests:
- {caller: owner, tool: weather, expect: allow, listed: true}
- {caller: other, tool: weather, expect: deny, listed: false}
- {caller: owner, tool: calculator, expect: deny, listed: false}
