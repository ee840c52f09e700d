import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import * as imported from 'jmskit';

const require = createRequire(import.meta.url);
const required = require('jmskit');

for (const subpath of Object.keys(require('jmskit/package.json').exports).filter((key) => !key.endsWith('.json'))) {
  const name = subpath.replace('.', 'jmskit');
  assert.deepEqual({ ...(await import(name)) }, { ...require(name) });
}

class Office {
  forward(text) {
    return first.template.convertAndSend('out', text);
  }
}
const descriptor = Object.getOwnPropertyDescriptor(Office.prototype, 'forward');
required.JmsListener('in')(Office.prototype, 'forward', descriptor);

const first = imported.createJms({ url: 'memory://shared' });
const second = required.createJms({ transport: require('jmskit/memory').memory({ name: 'shared' }) });
first.register(new Office());
await first.start();
await second.template.convertAndSend('in', 'forwarded');
assert.equal(await second.template.receiveAndConvert('out'), 'forwarded');

async function sendAndFail() {
  await first.template.convertAndSend('out', 'rolled back');
  throw new required.NonRetryableError('no');
}
const transactional = required.Transactional()(sendAndFail, { kind: 'method' });
const failure = await transactional().catch((error) => error);
assert.ok(failure instanceof imported.NonRetryableError);
assert.equal(await second.template.receive('out', { timeout: 0 }), undefined);

// A bundler can give a process a second copy, whose errors have to be recognised too.
for (const file of Object.keys(require.cache)) delete require.cache[file];
const copy = require('jmskit');
assert.notEqual(copy.JmsError, imported.JmsError);
assert.ok(failure instanceof copy.NonRetryableError && failure instanceof copy.JmsError);
assert.ok(!(failure instanceof copy.SendError) && !(failure instanceof class extends copy.JmsError {}));
await Promise.all([first.close(), second.close()]);
console.log('The same in both');
