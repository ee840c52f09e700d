// The rules of ambient transactions that no broker changes.
import { Transactional, textMessage, topic } from 'jmskit';
import { expect, test } from 'vitest';
import { collect, failureOf, gate, until } from '../support/async.js';
import { bodies, recordingClient } from '../support/clients.js';

const client = () => recordingClient({ url: 'memory://' });
const contents = async ({ template }) => bodies(await collect(template.browse('q')));
const NO = new Error('no');

test('a send after the end fails surely, while a new transaction from there works', async () => {
  const jms = client();
  const ended = gate();
  let later;
  await jms.transaction(() => {
    later = ended.opened.then(async () => {
      await jms.transaction(() => jms.template.convertAndSend('q', 'new'));
      return failureOf(jms.template.convertAndSend('q', 'late'));
    });
  });
  ended.open();
  expect(await later).toMatchObject({
    code: 'ILLEGAL_STATE',
    outcome: 'failed',
    message: expect.stringContaining('has ended'),
  });
  expect(await contents(jms)).toEqual(['new']);
});

test('a send that is not awaited is still part of it, and a receive that is not awaited ends with it', async () => {
  const jms = client();
  let receiving;
  await jms.transaction(() => {
    void jms.template.convertAndSend('q', 'x');
    receiving = jms.template.receive('other', { timeout: Infinity });
  });
  expect([await contents(jms), await receiving]).toEqual([['x'], undefined]);
});

test('a send that fails after the work has returned rolls everything back', async () => {
  const jms = client();
  const converter = {
    toMessage: () => new Promise((_resolve, reject) => setTimeout(reject, 10, NO)),
    fromMessage: String,
  };
  const failing = jms.transaction(async () => {
    await jms.template.convertAndSend('q', 'x');
    jms.template.convertAndSend({ kind: 'queue', name: 'q', converter }, 'y').catch(() => undefined);
  });
  await expect(failing).rejects.toMatchObject({ code: 'TRANSACTION_ROLLED_BACK' });
  expect(await contents(jms)).toEqual([]);
});

test('a joined call that fails dooms the whole, even if its error is caught', async () => {
  const jms = client();
  const half = async () => {
    await jms.template.convertAndSend('q', 'half');
    throw NO;
  };
  const failing = jms.transaction(() => jms.transaction(half).catch(() => undefined));
  await expect(failing).rejects.toMatchObject({ code: 'TRANSACTION_ROLLED_BACK', cause: NO });
  expect(await contents(jms)).toEqual([]);
});

test('a listener that starts in a transaction is no part of it', async () => {
  const jms = client();
  await jms.start();
  await jms.transaction(() => jms.listen('in', (text) => jms.template.convertAndSend('q', text)).start());
  await jms.template.convertAndSend('in', 'x');
  await until(() => contents(jms)).toEqual(['x']);
});

test('a lent session can neither end the transaction nor be used later', async () => {
  const jms = client();
  await jms.transaction(async () => {
    const producer = await jms.template.execute(async (session) => {
      await expect(session.commit()).rejects.toMatchObject({ code: 'ILLEGAL_STATE' });
      await session.close();
      return session.createProducer('q');
    });
    await expect(producer.send(textMessage('late'))).rejects.toMatchObject({ outcome: 'failed' });
    await jms.template.convertAndSend('q', 'x');
  });
  expect(await contents(jms)).toEqual(['x']);
});

test('close() lets a transaction finish, and refuses a new one', async () => {
  const jms = recordingClient({ url: 'memory://tx' });
  const observer = recordingClient({ url: 'memory://tx' });
  const begun = gate();
  const closing = gate();
  const finishing = jms.transaction(async () => {
    begun.open();
    await closing.opened;
    await jms.template.convertAndSend('q', 'x');
  });
  await begun.opened;
  const closed = jms.close();
  setTimeout(closing.open, 20);
  await Promise.all([finishing, closed]);
  expect(await contents(observer)).toEqual(['x']);
  await expect(jms.transaction(() => undefined)).rejects.toMatchObject({ code: 'CLOSED' });
});

test('a decorated method cannot span two clients, under experimentalDecorators too', async () => {
  const first = client();
  const second = client();
  const value = async () => {
    for (const { template } of [first, second]) await template.convertAndSend('q', 'x');
  };
  const descriptor = Transactional()({}, 'post', { value });
  await expect(descriptor.value()).rejects.toThrow('two clients');
  expect([await contents(first), await contents(second)]).toEqual([[], []]);
});

test.each([
  ['q', { transacted: true, acknowledge: 'client' }, "Leave out 'acknowledge'"],
  [topic('t'), { transacted: true, concurrency: 2 }, 'shared: true'],
])('a listener on %j with %j is refused', (destination, options, text) => {
  expect(() => client().listen(destination, () => undefined, options)).toThrow(text);
});
