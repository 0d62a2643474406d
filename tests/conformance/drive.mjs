// Runs the installed suite's server and client in one process, and prints each test's result as JSON.
// Usage: drive.mjs SUITE_FOLDER SERVER_PORT PROXY_URL
import { createRequire } from 'node:module'
import net from 'node:net'
import path from 'node:path'
import { pathToFileURL } from 'node:url'

const [folder, port, proxyUrl] = process.argv.slice(2)
const load = name => import(pathToFileURL(path.resolve(folder, name)))

// The suite's server has no setting for its address, and would listen on every interface.
const listen = net.Server.prototype.listen
const listening = new Promise(resolve => {
  net.Server.prototype.listen = function () { return listen.call(this, port, '127.0.0.1', resolve) }
})
console.log = console.error
Object.assign(process.env, {
  npm_config_protocol: 'http', npm_config_port: port, npm_config_pidfile: '/dev/null'
})
await load('server/server.mjs')
await listening

const groups = (await load('tests/index.mjs')).default
const runner = await load('client/runner.mjs')
await runner.runTests(groups, createRequire(path.resolve(folder, 'cli.mjs'))('node-fetch'), false, proxyUrl)

const results = runner.getResults()
const report = groups.flatMap(group => group.tests).filter(test => test.id in results).map(test => ({
  id: test.id, kind: test.kind ?? 'required', needs: test.depends_on ?? [], result: results[test.id]
}))
process.stdout.write(JSON.stringify(report), () => process.exit())
