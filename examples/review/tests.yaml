version: 1
callers:
  guest: {sub: guest}
  triager: {sub: triager, groups: [triagers]}
  maintainer: {sub: maintainer, groups: [maintainers]}
tests:
- {caller: guest, tool: get_issue, mode: read, expect: allow, rule: everyone-reads}
- {caller: guest, tool: close_issue, expect: deny, listed: false}
- {caller: triager, tool: close_issue, expect: allow, rule: triagers}
- {caller: triager, tool: merge_pull, expect: deny}
- {caller: maintainer, tool: delete_issue, expect: allow}
- {caller: maintainer, tool: merge_pull, expect: allow}
