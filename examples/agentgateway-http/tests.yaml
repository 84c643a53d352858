version: 1
callers:
  guest: {sub: guest}
  admin: {sub: admin}
tests:
- {caller: guest, request: {method: GET, path: /api/items/1}, expect: allow}
- {caller: guest, request: {method: DELETE, path: /api/items/1}, expect: deny}
- {caller: admin, request: {method: DELETE, path: /api/items/1}, expect: allow}
- {caller: admin, request: {method: DELETE, path: /api/users/1}, expect: deny}
- {request: {method: GET, path: /api/items/1}, expect: deny}
