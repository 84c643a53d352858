version: 1
callers:
  admin: {sub: ada, scope: admin}
  reader: {sub: rae, scope: openid read-only}
  developer: {sub: dev, scope: dev}
  editor: {sub: ed, scope: [edit]}
  unmapped: {sub: una, scope: openid}
tests:
- {caller: admin, tool: admin/restart, expect: allow, listed: true}
- {caller: admin, tool: files/format_disk, expect: deny, listed: false}
- {caller: reader, tool: files/read_file, expect: allow, listed: true}
- {caller: reader, tool: files/list_dir, expect: allow, listed: true}
- {caller: reader, tool: files/write_file, expect: deny, listed: false}
- {caller: developer, tool: files/write_file, expect: allow, listed: true}
- {caller: developer, tool: admin/restart, expect: deny, listed: false}
- {caller: developer, tool: admin/shutdown, expect: deny, listed: false}
- {caller: editor, tool: files/write_file, expect: allow, listed: true}
- {caller: editor, tool: files/delete_file, expect: deny, listed: false}
- {caller: unmapped, tool: files/read_file, expect: deny, listed: false}
- {caller: unmapped, prompt: files/summarize, expect: allow, listed: true}
