version: 1
callers:
  alpha: {sub: al, groups: [alpha]}
  beta: {sub: bea, groups: [beta]}
  root: {sub: root}
tests:
- {caller: alpha, tool: github.search_repos, mode: read, expect: allow, listed: true}
- {caller: alpha, tool: stripe.list_charges, mode: read, expect: allow, listed: true}
- {caller: alpha, tool: github.create_issue, expect: deny, listed: false}
- {caller: beta, tool: github.create_issue, expect: allow, listed: true}
- {caller: beta, tool: stripe.list_charges, mode: read, expect: deny, listed: false}
- {caller: root, tool: github.admin.delete, expect: allow, listed: true}
- {caller: root, tool: system.uptime, mode: read, expect: allow, listed: true}
- {caller: root, tool: system.reboot, expect: deny, listed: false}
