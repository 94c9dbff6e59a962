// Hypercore 11 and Hyperbee, doing the works of the speed benchmark. They talk over TCP, with
// their own Noise encryption. Usage: node hypercore.js ROLE DIR ARGS...

const fs = require('node:fs')
const net = require('node:net')
const { once } = require('node:events')
const { setTimeout: sleep } = require('node:timers/promises')
const Hyperbee = require('hyperbee')
const Hypercore = require('hypercore')
const Rache = require('rache')

const [role, dir, ...args] = process.argv.slice(2)
const microseconds = () => (performance.timeOrigin + performance.now()) * 1000

function replicate (core, socket, isInitiator) {
  const stream = core.replicate(isInitiator)
  for (const end of [socket, stream]) end.on('error', () => {})
  socket.setNoDelay(true).pipe(stream).pipe(socket)
}

// Prints the port and the key.
async function listen (core) {
  await core.ready()
  const server = net.createServer((socket) => replicate(core, socket, false))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  console.log(server.address().port, core.key.toString('hex'))
}

async function dial (port, key) {
  const core = new Hypercore(dir, Buffer.from(key, 'hex'))
  await core.ready()
  const found = core.findingPeers()
  replicate(core, net.connect(Number(port), '127.0.0.1'), true)
  await core.update({ wait: true })
  found()
  return core
}

const roles = {
  // Appends a file in blocks of `size`, `batch` of them to a call.
  async append (file, size, batch) {
    const core = new Hypercore(dir)
    const input = fs.openSync(file)
    while (true) {
      const buffer = Buffer.allocUnsafe(size * batch)
      const blocks = []
      const length = fs.readSync(input, buffer)
      for (let at = 0; at < length; at += Number(size)) {
        blocks.push(buffer.subarray(at, Math.min(length, at + Number(size))))
      }
      if (length === 0) return core.close()
      await core.append(blocks)
    }
  },

  serve: () => listen(new Hypercore(dir)),

  // Prints the number of blocks that arrived.
  async fetch (port, key) {
    const core = await dial(port, key)
    await core.download({ start: 0, end: core.length }).done()
    if (await core.has(0, core.length)) console.log(core.length)
    await core.close()
    process.exit()
  },

  // After a line on stdin, appends `count` blocks that each hold the time of their call.
  async 'live-write' (count, pause) {
    const core = new Hypercore(dir)
    await core.append('start')
    await listen(core)
    await once(process.stdin, 'data')
    for (let index = 0; index < count; index++) {
      await sleep(Number(pause))
      await core.append(microseconds().toFixed().padEnd(100))
    }
  },

  // Prints "ready", and then how many microseconds each block took to arrive.
  async 'live-read' (port, key) {
    const core = await dial(port, key)
    core.download({ start: 0, end: -1 })
    console.log('ready')
    for await (const block of core.createReadStream({ start: 1, live: true })) {
      console.log(microseconds() - Number(block.toString()))
    }
  },

  // Loads the JSON Lines that `feedmesh kv load` takes.
  async 'bee-load' (file) {
    const globalCache = new Rache({ maxSize: 2e6 })
    const bee = new Hyperbee(new Hypercore(dir, { globalCache }))
    const lines = fs.readFileSync(file, 'utf8').trimEnd().split('\n')
    for (let at = 0; at < lines.length; at += 1000) {
      const batch = bee.batch()
      for (const { key, value } of lines.slice(at, at + 1000).map((line) => JSON.parse(line))) {
        await batch.put(key, value)
      }
      await batch.flush()
    }
    await bee.close()
  },

  // Serving through the Hyperbee turns on its extension, which prefetches the path to a key.
  async 'bee-serve' () {
    const bee = new Hyperbee(new Hypercore(dir))
    await bee.ready()
    await listen(bee.core)
  },

  async 'bee-get' (port, key, name) {
    const bee = new Hyperbee(await dial(port, key))
    console.log((await bee.get(name)).value.toString())
    process.exit()
  }
}

roles[role](...args)
