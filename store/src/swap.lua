-- Compare and swap, within a capacity. Returns 1 if it swapped, 0 if the record differs, and -1 if there is no room.
-- Two keys index the partition: a sorted set of expiry times, and a hash of weights that also holds their total.
-- An empty string stands for no value.
-- luacheck: read globals redis KEYS ARGV
local record, expiries, weights = KEYS[1], KEYS[2], KEYS[3]
local expected, new = ARGV[1], ARGV[2]
local lifetime, weight, capacity = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])

local current = redis.call('GET', record) or ''
if new ~= '' and current == new then
  return 1 -- The same command was sent again after a lost connection.
elseif current ~= expected then
  return 0
end

local function weight_of(name)
  return tonumber(redis.call('HGET', weights, name) or 0)
end

local function unindex(name)
  local old = weight_of(name)
  redis.call('ZREM', expiries, name)
  if redis.call('HDEL', weights, name) == 1 then
    redis.call('HINCRBY', weights, 'total', -old)
  end
end

if new == '' then
  redis.call('DEL', record)
  unindex(record)
  return 1
end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function fits()
  return weight_of('total') - weight_of(record) + weight <= capacity
end
local function unindex_expired()
  for _, name in ipairs(redis.call('ZRANGEBYSCORE', expiries, '-inf', now, 'LIMIT', 0, 100)) do
    unindex(name)
  end
end
if not fits() then
  unindex_expired()
  if not fits() then
    return -1
  end
end

-- Redis checks `maxmemory` only at a script's first write, so this one must come before the cleaning.
redis.call('SET', record, new, 'PX', lifetime)
unindex(record)
unindex_expired()
redis.call('ZADD', expiries, now + lifetime, record)
redis.call('HSET', weights, record, weight)
redis.call('HINCRBY', weights, 'total', weight)
for _, index in ipairs({ expiries, weights }) do
  if redis.call('PTTL', index) < lifetime then
    redis.call('PEXPIRE', index, lifetime)
  end
end
return 1
