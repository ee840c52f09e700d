import { ConnectionFactory, JmsListener, JmsTemplate, createJms } from 'jmskit';
import { describe, expect, test, vi } from 'vitest';
import { classOf } from '../../src/support/error-details.js';
import { failureOf, thrownBy } from '../support/async.js';
import { clientOnTestBroker } from '../support/test-client.js';

const ignore = () => undefined;
const pass = (_call, next) => next();

test.each([
  [{ concurency: 2 }, 'concurrency'],
  [{ ratelimit: {} }, 'rateLimit'],
  [{ middlewares: [] }, 'middleware'],
  [{ deadLetterQueue: 'x' }, 'deadLetter'],
  [{ retries: 2 }, 'retry'],
  [{ tpye: 'a' }, 'type'],
  [{ retry: { attempts: 2 } }, 'maxAttempts'],
  [{ whenExhausted: 'deadletter' }, 'deadLetter'],
  [{ middleware: [{ handler: pass }] }, 'handle'],
])('the error for %j suggests %s', (options, nearest) => {
  const { jms } = clientOnTestBroker();
  expect(thrownBy(() => jms.listen('q', ignore, options)).message).toContain(`Did you mean '${nearest}'?`);
});

test('so do those for an event and a URL parameter, and a name that is near nothing gets no suggestion', () => {
  const { jms } = clientOnTestBroker();
  expect(thrownBy(() => jms.on('deadletter', ignore)).message).toContain("Did you mean 'deadLetter'?");
  expect(thrownBy(() => createJms({ url: 'stomp://host?hearbeat=1' })).message).toContain("Did you mean 'heartbeat'?");
  expect(thrownBy(() => jms.listen('q', ignore, { zebra: 1 })).message).not.toContain('Did you mean');
});

test('a misspelt hook beside a right one is warned of, wherever the middleware is given', () => {
  class Audit {
    handle = pass;
    onSend() {}
    handleError() {}
  }
  const { jms, lines } = clientOnTestBroker({ middleware: [{ send: pass, handler: pass }] });
  jms.listen('q', ignore, { middleware: [new Audit()] });
  expect(lines).toEqual([
    expect.stringMatching(/'handler'.*Did you mean 'handle'/),
    expect.stringMatching(/'onSend'.*Did you mean 'send'/),
  ]);
  const warn = vi.spyOn(console, 'warn').mockImplementation(ignore);
  new JmsTemplate(new ConnectionFactory({ url: 'memory://' }), { middleware: [new Audit()] }).destination('q');
  expect(warn.mock.calls).toEqual([[expect.stringContaining("'onSend'")]]);
});

test("a listener's middleware runs within the client's and the defaults', also around its reply", async () => {
  const order = [];
  const noting = (label) => ({
    handle: (_call, next) => order.push(label) && next(),
    send: ({ inReplyTo }, next) => (!inReplyTo || order.push(`${label} reply`)) && next(),
  });
  const { jms, send } = clientOnTestBroker({
    middleware: [noting('client')],
    defaults: { listener: { middleware: [noting('default')] } },
  });
  jms.listen('q', () => 'reply', { middleware: [noting('own')], sendTo: 'out' });
  jms.listen('other', ignore);
  await jms.start();
  await send('q', [1]);
  await send('other', [1]);
  expect(order).toEqual([
    'client',
    'default',
    'own',
    'client reply',
    'default reply',
    'own reply',
    'client',
    'default',
  ]);
});

describe('a listener whose class a build has renamed', () => {
  const listeners = { 'BackOffice.price': { destination: 'mail.eu' } };
  function named(name) {
    class Renamed {
      @JmsListener('mail')
      price() {}
    }
    return new (Object.defineProperty(Renamed, 'name', { value: name }))();
  }

  test.each(['e', 'Xe', '$t', 'aB1', '', '_BackOffice', 'BackOffice2', 'BackOffice$1', 'office_BackOffice'])(
    'to %j does not start without its overrides',
    async (name) => {
      const { jms } = clientOnTestBroker({ listeners });
      const [container] = jms.register(named(name));
      const refusal = { code: 'ILLEGAL_STATE', message: expect.stringContaining("{ name: 'BackOffice.price' }") };
      expect([await failureOf(jms.start()), await failureOf(container.start())]).toMatchObject([refusal, refusal]);
      expect(container.state).toBe('stopped');
    },
  );

  test('is not added to a started client', async () => {
    const { jms } = clientOnTestBroker({ listeners });
    await jms.start();
    expect([thrownBy(() => jms.register(named('e'))).code, jms.listeners]).toEqual(['ILLEGAL_STATE', []]);
  });

  test.each(['FrontOffice', 'Api', 'CRM'])('is not mistaken for the class %s', async (name) => {
    const { jms, lines } = clientOnTestBroker({ listeners });
    jms.register(named(name));
    await jms.start();
    expect(lines).toEqual([expect.stringContaining("names 'BackOffice.price'")]);
  });
});

test('an error whose class is minified goes by its name', () => {
  class e extends Error {
    name = 'StockError';
  }
  expect(classOf(new e())).toBe('StockError');
});
