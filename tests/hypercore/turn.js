// Hypercore's turn in tests/cli/hypercore.rs: node turn.js FOLDER STEPS
//
// STEPS is a JSON list of {append: [text]}, {clear: [start, end]} and {copy: [index]}, where
// copy replicates those blocks into FOLDER.copy. Prints the result of an audit as JSON.
const { promisify } = require('util')
const hypercore = require('hypercore')

const call = (feed, method, ...args) => promisify(feed[method]).call(feed, ...args)

async function copy (feed, folder, indices) {
  const replica = hypercore(folder, feed.key, { sparse: true })
  const stream = feed.replicate(true, { live: true })
  stream.pipe(replica.replicate(false, { live: true })).pipe(stream)
  for (const index of indices) await call(replica, 'get', index)
  await call(replica, 'close')
}

async function main (folder, steps) {
  const feed = hypercore(folder)
  await call(feed, 'ready')
  for (const step of steps) {
    if (step.append) await call(feed, 'append', step.append.map((text) => Buffer.from(text)))
    if (step.clear) await call(feed, 'clear', ...step.clear)
    if (step.copy) await copy(feed, `${folder}.copy`, step.copy)
  }
  const { valid, invalid } = await call(feed, 'audit')
  const { index, signature } = await call(feed, 'signature')
  const signed = await call(feed, 'verify', index, signature)
  let text = ''
  for (let block = 0; block < feed.length; block++) {
    if (feed.has(block)) text += await call(feed, 'get', block)
  }
  console.log(JSON.stringify({ length: feed.length, valid, invalid, signed, text }))
  await call(feed, 'close')
}

main(process.argv[2], JSON.parse(process.argv[3])).catch((error) => {
  console.error(error)
  process.exit(1)
})
