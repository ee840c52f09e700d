// Each broker as the source of a bridge and as its target, with the embedded broker on the other side.
import { asLong, bytesMessage, queue, textMessage, topic } from 'jmskit';
import { createBridge } from 'jmskit/bridge';
import { expect, onTestFinished, test } from 'vitest';
import { capabilities, client, takeFrom, target, testOrRefusal } from '../conformance/subject.js';
import { failureOf, range, until } from '../support/async.js';
import { BRIEF, recordingClient, unique } from '../support/clients.js';
import { targetName, url } from '../support/target.js';

const HEADERS = {
  correlationId: 'c',
  type: 'mail',
  groupId: 'g',
  timestamp: 1_700_000_000_000,
  replyTo: queue('replies'),
};
const letter = (n) => {
  const headers = { ...HEADERS, messageId: `ID:${unique()}`, properties: { n, big: asLong(5), yes: true } };
  return n % 2 ? textMessage(`é${n}`, headers) : bytesMessage(Uint8Array.of(n, 0, 255), headers);
};

async function carry(from, to, guarantee) {
  const name = unique();
  const sent = range(12).map(letter);
  const forwarded = [];
  const source = recordingClient(from);
  const sink = recordingClient(to);
  for (const message of sent) await source.template.send(name, message);
  const bridge = createBridge({
    source: { ...from, destination: name },
    target: { ...to, destination: name },
    guarantee,
    batch: { size: 5 },
  });
  onTestFinished(() => bridge.stop());
  await bridge.on('forwarded', ({ sourceId, targetId }) => forwarded.push([sourceId, targetId])).start();
  await until(() => forwarded).toEqual(sent.map(({ messageId }) => [messageId, messageId]));
  await bridge.stop();
  expect(await takeFrom(sink, name, 12)).toMatchObject(sent);
  expect(await Promise.all([source, sink].map(({ template }) => template.receive(name, BRIEF)))).toEqual([
    undefined,
    undefined,
  ]);
}

const embedded = () => ({ url: `memory://${unique()}` });

test('messages leave the broker whole and in order', () => carry(target, embedded()));
test('messages reach the broker whole and in order', () => carry(embedded(), target));

testOrRefusal(capabilities.duplicateDetection !== 'refused', 'they reach it once only', () =>
  carry(embedded(), target, 'onceOnly'),
);

testOrRefusal(
  capabilities.transactedReceives !== 'refused' || targetName.includes('rest'),
  'they leave it at most once',
  () => carry(target, embedded(), 'atMostOnce'),
);

if (!targetName.startsWith('memory')) {
  const unusable = [queue(`${unique()}.*.${'x'.repeat(300)}`), topic('orders.*')];

  test.each(unusable)('a $kind that the target cannot send to fails the start', async (destination) => {
    const other = embedded();
    const { template } = recordingClient(other);
    await template.convertAndSend('mail', 'x');
    // Without the wrapper that creates destinations on HornetQ.
    await using bridge = createBridge({ source: { ...other, destination: 'mail' }, target: { url, destination } });
    expect(await failureOf(bridge.start())).toMatchObject({ code: 'INVALID_ARGUMENT' });
    expect(await template.receiveAndConvert('mail')).toBe('x');
  });
}

test('what the transform refuses is dead-lettered on the source, and the rest goes on', async () => {
  const jms = client();
  const name = unique();
  const other = embedded();
  for (const text of ['bad', 'good']) await jms.template.convertAndSend(name, text);
  const transform = (message) => (message.body.value === 'bad' ? Promise.reject(new Error('no stamp')) : message);
  await using bridge = createBridge({
    source: { ...target, destination: name },
    target: { ...other, destination: name },
    transform,
  });
  await bridge.on('deadLetter', () => undefined).start();
  expect(await takeFrom(recordingClient(other), name, 1)).toMatchObject([{ body: { value: 'good' } }]);
  expect(await takeFrom(jms, `${name}.DLQ`, 1)).toMatchObject([
    { properties: { jmskitFailureReason: 'no stamp', jmskitOrigin: name } },
  ]);
});
