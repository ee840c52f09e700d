import { expect, test } from 'vitest';
import { failureOf } from '../support/async.js';
import { clientOnTestBroker } from '../support/test-client.js';

function refuse() {
  throw new Error('refused');
}

test.each([
  ['is not async', (_call, next) => void next(), 1],
  ['is async', async (_call, next) => void next(), 1],
  ['chains a promise that it does not return', (_call, next) => void next().catch(() => undefined), 1],
  ['catches the error on purpose', (_call, next) => next().catch(() => undefined), 0],
])("a handler's failure behind a hook that %s gives the right number of dead letters", async (_how, handle, count) => {
  const { broker, jms, send } = clientOnTestBroker({ middleware: [{ handle }] });
  jms.listen('q', () => new Promise(setImmediate).then(refuse), { retry: { maxAttempts: 1 } });
  await jms.start();
  await send('q', [1]);
  expect(broker.deadLetters()).toHaveLength(count);
});

test('a failure is not lost when the hook outlasts it without looking', async () => {
  const forgetful = async (_call, next) => {
    void next();
    await new Promise(setImmediate);
  };
  const { jms } = clientOnTestBroker({ middleware: [{ send: forgetful }, { send: refuse }] });
  expect((await failureOf(jms.template.convertAndSend('q', 1))).message).toContain('refused');
});
