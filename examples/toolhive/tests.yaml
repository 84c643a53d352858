version: 1
callers:
  guest: {sub: guest}
  user123: {sub: user123}
  admin: {sub: ada, roles: [admin]}
  operator: {sub: oz, groups: [operators]}
tests:
- {caller: guest, tool: weather, expect: allow, listed: true}
- {caller: guest, tool: calculator, expect: deny, listed: false}
- {caller: guest, prompt: greeting, expect: allow, listed: true}
- {caller: guest, prompt: farewell, expect: deny, listed: false}
- {caller: guest, resource: data, expect: allow, listed: true}
- {caller: guest, resource: secrets, expect: deny, listed: false}
- {caller: user123, tool: calculator, expect: allow, listed: true}
- {caller: user123, prompt: farewell, expect: deny, listed: false}
- {caller: admin, tool: calculator, expect: allow, listed: true}
- {caller: operator, tool: calculator, expect: allow, listed: true}
- {caller: admin, tool: shutdown, expect: deny, listed: false}
