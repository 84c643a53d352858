version: 1
callers:
  ann: {sub: ann, email: ann@example.com}
  banned: {sub: banned, email: b@example.com}
  robot: {sub: robot}
tests:
- {caller: ann, tool: echo, expect: allow, listed: true}
- {caller: ann, prompt: greeting, expect: allow, listed: true}
- {caller: ann, tool: printEnv, expect: deny, listed: false}
- {caller: banned, prompt: greeting, expect: deny, listed: false}
- {caller: robot, tool: echo, expect: deny, listed: false}
- {caller: robot, resource: "demo://public/1", expect: deny, listed: false}
