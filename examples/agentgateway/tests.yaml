version: 1
callers:
  guest: {sub: guest}
  tester: {sub: test-user}
  nested: {sub: nia, nested: {key: value}}
  admin: {sub: admin}
tests:
- {caller: guest, tool: echo, expect: allow, listed: true}
- {caller: guest, tool: add, expect: deny, listed: false}
- {caller: tester, tool: echo, expect: allow, listed: true}
- {caller: tester, tool: add, expect: allow, listed: true}
- {caller: tester, tool: printEnv, expect: deny, listed: false}
- {caller: nested, tool: printEnv, expect: allow, listed: true}
- {caller: admin, tool: add, expect: allow, listed: true}
- {caller: admin, tool: sample, expect: allow, listed: true}
- {caller: guest, prompt: greeting, expect: allow, listed: true}
- {caller: guest, prompt: echo, expect: deny, listed: false}
- {caller: guest, resource: "demo://public/1", expect: allow, listed: true}
- {caller: guest, resource: "demo://private/1", expect: deny, listed: false}
- {tool: echo, expect: deny}
