// The timers are fake before the package loads, as with the option `fakeTimers: { enableGlobally: true }`.
jest.useFakeTimers();

const { createJms } = require('jmskit');
const { createTestBroker } = require('jmskit/testing');

test('the embedded broker replies, and its delays follow the fake clock', async () => {
  const jms = createJms({ url: 'memory://' });
  jms.listen('double', (number) => number * 2);
  await jms.start();
  expect(await jms.template.convertSendAndReceive('double', 21)).toBe(42);
  await jms.template.convertAndSend('mail', 'later', { deliveryDelay: 60_000 });
  expect(await jms.template.receive('mail', { timeout: 0 })).toBeUndefined();
  jest.advanceTimersByTime(60_000);
  expect(await jms.template.receiveAndConvert('mail')).toBe('later');
  await jms.close();
});

test('the test broker retries, reconnects and dead-letters', async () => {
  const broker = createTestBroker();
  const jms = createJms({ transport: broker, logger: { warn: jest.fn(), error: jest.fn() } });
  const handler = jest.fn().mockRejectedValue(new Error('refused'));
  jms.listen('mail', handler);
  await jms.start();
  broker.disconnect();
  await broker.reconnect();
  await jms.template.convertAndSend('mail', { mailId: '1234' });
  await broker.skipDelays();
  expect(handler).toHaveBeenCalledTimes(3);
  expect(broker.payloads('mail.DLQ')).toStrictEqual([{ mailId: '1234' }]);
  await jms.close();
});
