-- Every change to the job store. ARGV[1] names an operation, and the rest are its arguments.
-- Each runs atomically, and is safe to repeat if its answer was lost.
--
--   oed:job:ID               hash: the job's record
--   oed:job:ID:iterates      stream: entry N-1 is iterate N without its weights
--   oed:job:ID:weights       hash: iteration -> weights, thinned
--   oed:job:ID:PART          JSON, which like weights may be compressed: request, source, description, checkpoint, result
--   oed:job:ID:offer, :tallies   the Monte Carlo blocks on offer, and those that came back
--   oed:owner:OWNER:…        one key's jobs, its unfinished ones, its idempotency keys and its turn

local call = redis.call
local WAITING = 'oed:waiting'    -- job -> its place in the queue
local LEASES = 'oed:leases'      -- job -> when its lease ends
local FINISHED = 'oed:finished'  -- job -> when it ended
local WORKERS = 'oed:workers'    -- worker -> when it counts as gone
local HOLDING = 'oed:holding'    -- worker -> job
local OFFERS = 'oed:offers'      -- the jobs with blocks on offer
local STATE = 'oed:state'        -- clocks and counters
local MESSAGES = 'oed:messages'  -- Celery's queue

local FORMAT = 2  -- format 1 had no compression
local MOST_DEATHS = 3
-- Places in the queue: 0 after a death, then turns for new jobs, then STEPPED_BACK plus the time.
local STEPPED_BACK = 1e13

local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function job(id, part) return 'oed:job:' .. id .. (part and ':' .. part or '') end
local function owned(owner, part) return 'oed:owner:' .. owner .. ':' .. part end
local function number(key, field) return tonumber(call('HGET', key, field)) or 0 end
local function holds(id, token) return call('HGET', job(id), 'token') == token end
local function owns(owner, id) return call('HGET', job(id), 'owner') == owner end
local function unfinished(id) return call('HEXISTS', job(id), 'finished_at') == 0 end
-- A user may have no channels, and followers then look for themselves.
local function announce(id) redis.pcall('PUBLISH', 'oed:changes', id) end
local function spare_workers() return call('ZCOUNT', WORKERS, now, 'inf') - call('ZCARD', LEASES) end

-- Tops Celery's queue up to `wanted` messages. They all say "see what there is to do".
local function wake(wanted)
  for _ = call('LLEN', MESSAGES) + 1, math.min(wanted, 1000) do
    local serial = 'oed-' .. call('HINCRBY', STATE, 'messages', 1)
    call('LPUSH', MESSAGES, (string.gsub(MESSAGE, 'SERIAL', serial)))
  end
end

local function enqueue(id, place)
  call('HSET', job(id), 'status', 'queued')
  call('ZADD', WAITING, place, id)
  wake(call('ZCARD', WAITING))
end

local function withdraw(id)
  call('SREM', OFFERS, id)
  call('DEL', job(id, 'offer'), job(id, 'tallies'))
end

local function end_lease(id)
  local worker = call('HGET', job(id), 'worker')
  if worker then call('HDEL', HOLDING, worker) end
  call('HDEL', job(id), 'token', 'worker')
  call('ZREM', LEASES, id)
  withdraw(id)
end

local function conclude(id, status)
  end_lease(id)
  call('ZREM', WAITING, id)
  call('DEL', job(id, 'checkpoint'))
  call('HSET', job(id), 'status', status, 'finished_at', now)
  call('SREM', owned(call('HGET', job(id), 'owner'), 'unfinished'), id)
  call('ZADD', FINISHED, now, id)
  call('HINCRBY', STATE, status, 1)
  announce(id)
end

local function record_death(id, reason)
  end_lease(id)
  call('HINCRBY', STATE, 'deaths', 1)
  if call('HINCRBY', job(id), 'deaths', 1) < MOST_DEATHS then
    call('HSET', job(id), 'new_attempt', 1)
    return enqueue(id, 0)
  end
  call('HSET', job(id), 'error',
    'its worker died ' .. MOST_DEATHS .. ' times in a row without progress; the last one ' .. reason)
  conclude(id, 'failed')
end

local function erase(id)
  local owner, key = unpack(call('HMGET', job(id), 'owner', 'idempotency_key'))
  call('ZREM', FINISHED, id)
  if not owner then return end
  call('ZREM', owned(owner, 'jobs'), id)
  if key then call('HDEL', owned(owner, 'idempotency'), key) end
  call('UNLINK', job(id), job(id, 'request'), job(id, 'description'), job(id, 'result'),
    job(id, 'source'), job(id, 'iterates'), job(id, 'weights'))
  announce(id)
end

-- Empty where the server hides it.
local function info(section)
  local text = redis.pcall('INFO', section)
  return type(text) == 'string' and text or ''
end

-- New jobs stop well short of maxmemory, to leave room for the accepted ones.
local function nearly_full(size)
  local memory = info('memory')
  local most = tonumber(string.match(memory, '\nmaxmemory:(%d+)')) or 0
  return most > 0 and string.match(memory, 'used_memory:(%d+)') + size > 0.8 * most
end

-- Extends a deadline in a sorted set; not at every beat, since each write waits for the disk.
local function renew(set, member, lease)
  if (tonumber(call('ZSCORE', set, member)) or 0) < now + 0.8 * lease then
    call('ZADD', set, now + lease, member)
  end
end

local reads, writes = {}, {}

---------------------------------------------------------------- for the API

function writes.submit(id, owner, key, fingerprint, most, engine, name, task, request, description, source)
  local earlier = key ~= '' and call('HGET', owned(owner, 'idempotency'), key) or owns(owner, id) and id
  if earlier then
    if call('HGET', job(earlier), 'fingerprint') ~= fingerprint then return {'key reused'} end
    return {'stored', call('HGETALL', job(earlier))}
  end
  if call('SCARD', owned(owner, 'unfinished')) >= tonumber(most) then return {'too many'} end
  if nearly_full(#request + #description + #source) then return {'full'} end

  local serial = call('HINCRBY', STATE, 'submitted', 1)
  call('HSET', job(id), 'format', FORMAT, 'id', id, 'owner', owner, 'serial', serial, 'name', name,
    'task', task, 'created_at', now, 'attempts', 0, 'new_attempt', 1, 'fingerprint', fingerprint, 'engine', engine)
  call('MSET', job(id, 'request'), request, job(id, 'description'), description)
  if source ~= '' then call('SET', job(id, 'source'), source) end
  call('ZADD', owned(owner, 'jobs'), serial, id)
  call('SADD', owned(owner, 'unfinished'), id)
  if key ~= '' then
    call('HSET', owned(owner, 'idempotency'), key, id)
    call('HSET', job(id), 'idempotency_key', key)
  end
  -- Keys take turns, so that one key's backlog does not hold up another's first job.
  local turn = math.max(number(STATE, 'turn'), tonumber(call('GET', owned(owner, 'turn'))) or 0) + 1
  call('SET', owned(owner, 'turn'), turn)
  enqueue(id, turn)
  return {'stored', call('HGETALL', job(id))}
end

function reads.read(owner, id, ...)
  if not owns(owner, id) then return false end
  local answer = {call('HGETALL', job(id))}
  for _, part in ipairs({...}) do answer[#answer + 1] = call('GET', job(id, part)) end
  return answer
end

function reads.iterates(owner, id, first, most)
  if not owns(owner, id) then return false end
  local iterates = {}
  for index, entry in ipairs(call('XRANGE', job(id, 'iterates'), first, '+', 'COUNT', most)) do
    iterates[index] = {entry[2][2], call('HGET', job(id, 'weights'), string.match(entry[1], '%d+')) or 'null'}
  end
  return {call('HGETALL', job(id)), iterates}
end

function reads.list(owner, below, most)
  local records = {}
  for index, id in ipairs(call('ZREVRANGEBYSCORE', owned(owner, 'jobs'), below, 0, 'LIMIT', 0, most)) do
    records[index] = call('HGETALL', job(id))
  end
  return records
end

function writes.cancel(owner, id)
  if owns(owner, id) and unfinished(id) then conclude(id, 'cancelled') end
  return reads.read(owner, id)
end

function writes.interrupt(owner, id)
  if owns(owner, id) and unfinished(id) then
    call('HSET', job(id), 'interrupted', 1)
    call('ZADD', WAITING, 'XX', 'LT', number(STATE, 'turn') + 1, id)
  end
  return reads.read(owner, id)
end

function writes.delete(owner, id)
  local answer = writes.cancel(owner, id)
  if answer then erase(id) end
  return answer
end

function reads.census()
  return {call('ZCARD', WAITING), call('ZCARD', LEASES), call('ZRANGEBYSCORE', WORKERS, now, 'inf'),
    call('HGETALL', STATE)}
end

---------------------------------------------------------------- for workers

local function next_job(patience)
  -- New jobs go first, but a steady stream of them must not starve those that stepped back.
  local old = call('ZRANGEBYSCORE', WAITING, STEPPED_BACK, 'inf', 'WITHSCORES', 'LIMIT', 0, 1)
  local starved = old[1] and now - math.max(old[2] - STEPPED_BACK, number(STATE, 'resumed')) > patience
  local id, place = unpack(starved and old or call('ZRANGE', WAITING, 0, 0, 'WITHSCORES'))
  if not id then return nil end
  if tonumber(place) >= STEPPED_BACK then
    call('HSET', STATE, 'resumed', now)
  elseif tonumber(place) > number(STATE, 'turn') then
    call('HSET', STATE, 'turn', place)
  end
  return id
end

function writes.claim(worker, token, lease, patience)
  local id = call('HGET', HOLDING, worker)
  if id and not holds(id, token) then
    writes.release(id, call('HGET', job(id), 'token'))
    id = nil
  end
  if not id then
    id = next_job(tonumber(patience))
    if not id then return false end
    call('ZREM', WAITING, id)
    call('HSET', HOLDING, worker, id)
    call('HSET', job(id), 'status', 'running', 'token', token, 'worker', worker)
    call('HSETNX', job(id), 'started_at', now)
    call('HINCRBY', job(id), 'attempts', call('HDEL', job(id), 'new_attempt'))
  end
  call('ZADD', LEASES, now + lease, id)
  return {call('HGETALL', job(id)), call('GET', job(id, 'request')), call('GET', job(id, 'checkpoint')),
    spare_workers()}
end

-- Takes over a job from another version of the engine, whose work so far is of no use to this one.
function writes.adopt(id, token, engine, description)
  if not holds(id, token) then return 0 end
  if call('DEL', job(id, 'checkpoint')) == 1 then call('HINCRBY', job(id), 'restarts', 1) end
  call('DEL', job(id, 'iterates'), job(id, 'weights'))
  call('HDEL', job(id), 'iteration', 'value', 'stride', 'deaths')
  call('HSET', job(id), 'format', FORMAT, 'engine', engine)
  call('SET', job(id, 'description'), description)
  announce(id)
  return 1
end

function writes.beat(worker, lease, id, token)
  renew(WORKERS, worker, lease)
  local held = holds(id, token)
  if held then renew(LEASES, id, lease) end
  return {held and 1 or 0, call('HEXISTS', job(id), 'token'), number(job(id), 'interrupted'),
    call('ZCARD', WAITING), call('ZCOUNT', WAITING, 0, '(' .. STEPPED_BACK), spare_workers(),
    call('LLEN', MESSAGES)}
end

-- Only the weights of every `stride`-th iterate are kept, and the latest.
local function append(id, packed)
  local header = string.find(packed, '\n', 1, true)
  local batch = cjson.decode(string.sub(packed, 1, header))
  local stored = tonumber(call('HGET', job(id), 'iteration')) or -1
  local last = batch.first + #batch.steps - 1
  if #batch.steps == 0 or last <= stored then return end
  for iteration = math.max(batch.first, stored + 1), last do
    local index = iteration - batch.first + 1
    call('XADD', job(id, 'iterates'), iteration .. '-1', 'step', batch.steps[index])
    local weights = string.sub(packed, header + batch.offsets[index] + 1, header + batch.offsets[index + 1])
    if weights ~= '' then call('HSET', job(id, 'weights'), iteration, weights) end
  end
  local stale = batch.stride == number(job(id), 'stride') and {stored} or call('HKEYS', job(id, 'weights'))
  for _, iteration in ipairs(stale) do
    if iteration % batch.stride ~= 0 and tonumber(iteration) ~= last then
      call('HDEL', job(id, 'weights'), iteration)
    end
  end
  call('HSET', job(id), 'iteration', last, 'value', batch.value, 'stride', batch.stride)
end

function writes.save(id, token, batch, checkpoint)
  if not holds(id, token) then return 0 end
  append(id, batch)
  call('SET', job(id, 'checkpoint'), checkpoint)
  call('HDEL', job(id), 'deaths')
  announce(id)
  return 1
end

function writes.tell(id, token, stage)
  if not holds(id, token) then return 0 end
  call('HSET', job(id), 'stage', stage)
  announce(id)
  return 1
end

function writes.succeed(id, token, batch, result, value)
  if not holds(id, token) then return 0 end
  append(id, batch)
  call('SET', job(id, 'result'), result)
  call('HSET', job(id), 'value', value)
  conclude(id, 'succeeded')
  return 1
end

function writes.fail(id, token, reason)
  if not holds(id, token) then return 0 end
  call('HSET', job(id), 'error', reason)
  conclude(id, 'failed')
  return 1
end

function writes.release(id, token)
  if not holds(id, token) then return 0 end
  end_lease(id)
  enqueue(id, STEPPED_BACK + now)
  return 1
end

---------------------------------------------------------------- for sharing one job's blocks

-- Chunks of blocks are handed out in order, up to `horizon`, so that few wait to be added up.
local function take_chunk(id)
  local offer = job(id, 'offer')
  if number(offer, 'next') >= number(offer, 'horizon') then return false end
  return call('HINCRBY', offer, 'next', 1) - 1
end

function writes.offer(id, token, name, terms)
  if not holds(id, token) then return 0 end
  withdraw(id)
  call('HSET', job(id, 'offer'), 'name', name, 'terms', terms)
  call('SADD', OFFERS, id)
  return 1
end

function writes.withdraw(id, token)
  if holds(id, token) then withdraw(id) end
end

-- The job's own worker takes a chunk, and whatever the others have returned.
function writes.collect(id, token, needed, chunks)
  if not holds(id, token) then return {false, {}} end
  local offer, spare = job(id, 'offer'), math.max(spare_workers(), 0)
  local horizon = math.min(tonumber(chunks), needed + 4 * (spare + 1))
  if horizon > number(offer, 'horizon') then call('HSET', offer, 'horizon', horizon) end
  local chunk = take_chunk(id)
  wake(math.min(spare, number(offer, 'horizon') - number(offer, 'next')))
  local tallies = call('LRANGE', job(id, 'tallies'), 0, -1)
  call('DEL', job(id, 'tallies'))
  return {chunk, tallies}
end

-- Another worker returns a chunk and takes the next: from the same job if it can, and none if a job waits.
function writes.assist(id, name, tallies, declined)
  if tallies ~= '' and call('HGET', job(id, 'offer'), 'name') == name then
    call('RPUSH', job(id, 'tallies'), tallies)
    call('HINCRBY', STATE, 'chunks', 1)
  end
  if call('ZCARD', WAITING) > 0 then return false end
  for _, candidate in ipairs({id, unpack(call('SRANDMEMBER', OFFERS, 8))}) do
    local chunk = candidate ~= declined and take_chunk(candidate)
    if chunk then
      local offered = call('HGET', job(candidate, 'offer'), 'name')
      return {candidate, offered, chunk, offered ~= name and call('HGET', job(candidate, 'offer'), 'terms'),
        candidate ~= id and call('GET', job(candidate, 'request'))}
    end
  end
  return false
end

---------------------------------------------------------------- for supervisors

-- A worker has ended. An empty reason means that it was asked to, which is not the job's fault.
function writes.vacate(worker, reason)
  call('ZREM', WORKERS, worker)
  local id = call('HGET', HOLDING, worker)
  if not id then return false end
  if reason ~= '' then
    record_death(id, reason)
  else
    writes.release(id, call('HGET', job(id), 'token'))
  end
  return id
end

-- Tries each command on a scratch key, and returns the errors. Redis counts arguments before it checks permissions.
function writes.rehearse(...)
  local errors = {}
  for _, command in ipairs({...}) do
    local arguments, failure = {}, nil
    repeat
      local reply = redis.pcall(command, unpack(arguments))
      failure = type(reply) == 'table' and reply.err
      arguments[#arguments + 1] = #arguments == 0 and 'oed:nothing' or '0'
    until not (failure and string.find(failure, 'rong number')) or #arguments > 5
    if failure then errors[#errors + 1] = {command, failure} end
    call('DEL', 'oed:nothing')
  end
  return errors
end

function writes.sweep(lease, retention)
  -- After a restart, or a gap in the sweeps, Redis itself was away, and no worker could renew its lease.
  local server = string.match(info('server'), 'run_id:(%x+)') or ''
  if now - number(STATE, 'swept') > lease / 2 or call('HGET', STATE, 'server') ~= server then
    call('HSET', STATE, 'server', server)
    for _, id in ipairs(call('ZRANGE', LEASES, 0, -1)) do call('ZADD', LEASES, now + lease, id) end
  end
  call('HSET', STATE, 'swept', now)
  local expired = call('ZRANGEBYSCORE', LEASES, 0, now)
  for _, id in ipairs(expired) do record_death(id, 'stopped answering') end
  call('ZREMRANGEBYSCORE', WORKERS, 0, now)
  if retention ~= '' then
    for _, id in ipairs(call('ZRANGEBYSCORE', FINISHED, 0, now - retention, 'LIMIT', 0, 500)) do erase(id) end
  end
  wake(call('ZCARD', WAITING))
  return expired
end

if reads[ARGV[1]] then return reads[ARGV[1]](unpack(ARGV, 2)) end
-- A full Redis lets a script go on once it has begun to write, and always allows DEL.
-- So accepted jobs can still finish, and be deleted.
call('DEL', 'oed:nothing')
return writes[ARGV[1]](unpack(ARGV, 2))
