import { Controller, Injectable, Scope } from '@nestjs/common';
import { JmsTemplate } from 'jmskit';
import { InjectJms, InjectJmsTemplate, JmsBroker, JmsModule, getJmsToken } from 'jmskit/nestjs';
import { createTestBroker } from 'jmskit/testing';
import { expect, test } from 'vitest';
import { collect, failureOf, gate } from '../support/async.js';
import { recordingClient, unique } from '../support/clients.js';
import { injecting, listens, moduleOf, startApplication } from '../support/nest.js';

const embedded = (options) => JmsModule.forRoot({ url: 'memory://', ...options });

function listener(seen = [], label = 'office') {
  class BackOffice {
    display(text) {
      seen.push([label, text]);
    }
  }
  return listens(BackOffice, 'display', 'mail');
}

test('each listener and template is on the broker that it names', async () => {
  const main = createTestBroker();
  const legacy = createTestBroker();
  const seen = [];
  const OnMain = listener(seen, 'main');
  const OnLegacy = listener(seen, 'legacy');
  JmsBroker('legacy')(OnLegacy);
  class Desk {
    constructor(template, jms) {
      Object.assign(this, { template, jms });
    }
  }
  const settings = moduleOf({ providers: [{ provide: 'transport', useValue: legacy }], exports: ['transport'] });
  const application = await startApplication({
    imports: [
      JmsModule.forRoot({ transport: main }),
      JmsModule.forRootAsync({
        name: 'legacy',
        imports: [settings],
        inject: ['transport'],
        useFactory: async (transport) => ({ transport }),
      }),
    ],
    providers: [OnMain, class Heir extends OnLegacy {}, injecting(Desk, InjectJmsTemplate('legacy'), InjectJms())],
  });
  await application.get(Desk).template.convertAndSend('mail', 'old');
  await legacy.idle();
  await application.get(Desk).jms.template.convertAndSend('mail', 'new');
  await main.idle();
  expect(seen).toEqual([
    ['legacy', 'old'],
    ['main', 'new'],
  ]);
});

test('controllers and made providers are found, each once, and start after every other provider', async () => {
  const Office = listener();
  const Made = listener();
  const Front = listener();
  const running = [];
  Controller()(Front);
  class Warmer {
    constructor(jms) {
      this.jms = jms;
    }
    onApplicationBootstrap = () => running.push(this.jms.listeners.length);
  }
  const application = await startApplication({
    imports: [embedded()],
    controllers: [Front],
    providers: [
      ...[Office, { provide: 'alias', useExisting: Office }, { provide: 'made', useFactory: () => new Made() }],
      ...[{ provide: 'nothing', useValue: null }, injecting(Warmer, InjectJms())],
    ],
  });
  const jms = application.get(getJmsToken());
  expect([running, jms.listeners.map(({ state }) => state)]).toEqual([[0], ['running', 'running', 'running']]);
  await application.close();
  expect(await failureOf(application.get(JmsTemplate).convertAndSend('mail', 'x'))).toMatchObject({ code: 'CLOSED' });
});

function scoped(type) {
  Injectable({ scope: Scope.REQUEST })(type);
  return type;
}

function elsewhere(type) {
  JmsBroker('legcy')(type);
  return type;
}

test.each([
  [
    'a request-scoped listener',
    () => ({ imports: [embedded()], providers: [scoped(listener())] }),
    'BackOffice has a @JmsListener()',
  ],
  ['a broker that is misspelt', () => ({ imports: [embedded()], providers: [elsewhere(listener())] }), "'legcy'"],
  ['no default broker', () => ({ imports: [embedded({ name: 'legacy' })], providers: [listener()] }), '@JmsBroker()'],
  ['one name twice', () => ({ imports: [embedded(), embedded()] }), 'imported twice'],
  ['a misspelt option', () => ({ imports: [embedded({ clientID: 'a' })] }), "'clientID'"],
])('%s keeps the application from starting', async (_mistake, metadata, text) => {
  expect((await failureOf(startApplication(metadata()))).message).toContain(text);
});

test("a handler may await the application's close()", async () => {
  const url = `memory://${unique()}`;
  const { template } = recordingClient({ url });
  const returned = gate();
  class Porter {
    async lockUp() {
      await application.close();
      returned.open();
    }
  }
  const application = await startApplication({
    imports: [JmsModule.forRoot({ url, shutdownTimeout: Infinity })],
    providers: [listens(Porter, 'lockUp', 'mail')],
  });
  await template.convertAndSend('mail', 'last');
  await returned.opened;
  await application.get(getJmsToken()).close();
  expect(await collect(template.browse('mail'))).toEqual([]);
});
