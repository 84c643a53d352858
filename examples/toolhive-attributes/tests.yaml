version: 1
callers:
  john: {sub: john, name: John Doe}
  analyst: {sub: ana, name: Ana, roles: [data_analyst], clearance_level: 3}
tests:
- {caller: john, tool: profile, expect: allow, listed: true}
- {caller: analyst, tool: profile, expect: deny, listed: false}
- {caller: john, tool: settings, expect: allow, listed: true}
- {caller: analyst, tool: settings, expect: deny, listed: false}
- {caller: john, tool: calculator, arguments: {operation: add}, expect: allow, listed: true}
- {caller: john, tool: calculator, arguments: {operation: subtract}, expect: allow, listed: true}
- {caller: john, tool: calculator, arguments: {operation: multiply}, expect: deny, listed: true}
- {caller: john, tool: weather, arguments: {location: London}, expect: allow, listed: true}
- {caller: john, tool: weather, arguments: {location: Paris}, expect: deny, listed: true}
- {caller: john, tool: forecast, arguments: {location: New York}, expect: allow, listed: true}
- {caller: john, tool: forecast, expect: deny, listed: true}
- {caller: analyst, tool: sensitive_data, arguments: {data_level: 3}, expect: allow, listed: true}
- {caller: analyst, tool: sensitive_data, arguments: {data_level: 2.0}, expect: allow, listed: true}
- {caller: analyst, tool: sensitive_data, arguments: {data_level: 4}, expect: deny, listed: true}
- {caller: john, tool: sensitive_data, arguments: {data_level: 1}, expect: deny, listed: false}
- {caller: john, tool: search, arguments: {filters: {year: 2026}}, expect: allow, listed: true}
- {caller: john, tool: search, expect: deny, listed: true}
