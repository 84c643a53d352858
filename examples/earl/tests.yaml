version: 1
callers:
  bob: {sub: bob}
  alice: {sub: alice}
  admin: {sub: ada, groups: [admins]}
tests:
- {caller: bob, tool: github.search_repos, mode: read, expect: allow, listed: true}
- {caller: bob, tool: github.create_issue, expect: deny, listed: false}
- {caller: bob, tool: slack.read_messages, mode: read, expect: deny, listed: false}
- {caller: admin, tool: github.create_issue, expect: allow, listed: true}
- {caller: admin, tool: github.delete_repo, expect: deny, listed: false}
- {caller: admin, tool: github.merge_pull, expect: deny, listed: false}
- {caller: alice, tool: stripe.delete_customer, expect: allow, listed: true}
- {caller: alice, tool: github.admin.delete, expect: deny, listed: false}
- {caller: alice, tool: github.delete_repo, expect: deny, listed: false}
