import {
  Catch,
  Controller,
  Inject,
  Injectable,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
  UsePipes,
  ValidationPipe,
  SetMetadata,
} from '@nestjs/common';
import { APP_GUARD, Reflector } from '@nestjs/core';
import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { Test } from '@nestjs/testing';
import { Type } from 'class-transformer';
import { IsInt, IsString, ValidateNested } from 'class-validator';
import { JmsTemplate, queue } from 'jmskit';
import { JmsHealthIndicator, JmsModule, dtoSchema, getJmsTransportToken } from 'jmskit/nestjs';
import { createTestBroker } from 'jmskit/testing';
import { map } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { failureOf } from '../support/async.js';
import { closeLater } from '../support/clients.js';
import { decorating, injecting, listens, moduleOf, startApplication } from '../support/nest.js';
import { clientOnTestBroker } from '../support/test-client.js';

class Line {}
decorating(Line, 'count', IsInt());
class Order {}
decorating(Order, 'id', IsString());
decorating(
  Order,
  'lines',
  ValidateNested({ each: true }),
  Type(() => Line),
);

async function started(options, metadata) {
  const broker = createTestBroker();
  const lines = [];
  const logger = { warn: (line) => lines.push(line), error: () => undefined };
  const module = JmsModule.forRoot({ transport: broker, logger, ...options });
  const application = await startApplication({ ...metadata, imports: [module, ...(metadata.imports ?? [])] });
  const send = async (payload, sendOptions) => {
    await application.get(JmsTemplate).convertAndSend('mail', payload, sendOptions);
    await broker.skipDelays();
  };
  return { application, broker, lines, send };
}

function office(seen, ...decorators) {
  class BackOffice {
    #seen = seen;
    display(payload, { attempt }) {
      this.#seen.push(payload);
      if (payload === 'fail') throw new Error(`attempt ${attempt}`);
      return 'shown';
    }
    route() {}
  }
  return listens(decorating(BackOffice, 'display', ...decorators), 'display', 'mail', { sendTo: 'out' });
}

class RoleGuard {
  constructor(reflector) {
    this.reflector = reflector;
  }
  canActivate(context) {
    const { message } = context.switchToRpc().getContext();
    return message.properties.role === this.reflector.get('role', context.getHandler());
  }
}
injecting(RoleGuard, Inject(Reflector));
const deny = { canActivate: () => false };

describe('with enhancers', () => {
  test.each(['providers', 'controllers'])(
    'a guard decides, and a refusal is not retried, among the %s',
    async (kind) => {
      const seen = [];
      const BackOffice = office(seen, UseGuards(RoleGuard), SetMetadata('role', 'clerk'));
      if (kind === 'controllers') Controller()(BackOffice);
      const { broker, send } = await started({ enhancers: true }, { [kind]: [BackOffice] });
      await send('refused', { properties: { role: 'guest' } });
      await send('allowed', { properties: { role: 'clerk' } });
      await send('fail', { properties: { role: 'clerk' } });
      expect(seen).toEqual(['allowed', 'fail', 'fail', 'fail']);
      expect(broker.deadLetters().map(({ properties }) => properties)).toMatchObject([
        {
          jmskitFailureAttempts: 1,
          jmskitFailureReason: expect.stringContaining('Forbidden'),
          jmskitFailureListener: 'BackOffice.display',
        },
        { jmskitFailureAttempts: 3, jmskitFailureReason: 'attempt 3' },
      ]);
    },
  );

  test('a ValidationPipe gets the payload alone, and an interceptor shapes the reply', async () => {
    const seen = [];
    const loud = { intercept: (_context, next) => next.handle().pipe(map((reply) => reply.toUpperCase())) };
    const BackOffice = office(seen, UsePipes(new ValidationPipe({ transform: true })), UseInterceptors(loud));
    Reflect.defineMetadata('design:paramtypes', [Order, Object], BackOffice.prototype, 'display');
    const { broker, lines, send } = await started({ enhancers: true }, { providers: [BackOffice] });
    expect(lines).toEqual([]);
    await send({ id: 'a', lines: [] });
    await send({ id: 1, lines: [] });
    expect([seen, broker.payloads('out')]).toEqual([[expect.any(Order)], ['SHOWN']]);
    expect(broker.deadLetters()).toMatchObject([
      { properties: { jmskitFailureAttempts: 1, jmskitFailureReason: expect.stringContaining('id must be a string') } },
    ]);
  });

  test('a guard runs for a listener under another token, and stops the start where Nest would skip it', async () => {
    const seen = [];
    const BackOffice = office(seen, UseGuards(RoleGuard), SetMetadata('role', 'clerk'));
    const { send } = await started({ enhancers: true }, { providers: [{ provide: 'office', useClass: BackOffice }] });
    await send('refused');
    expect(seen).toEqual([]);
    const providers = [{ provide: 'office', useFactory: () => new BackOffice() }];
    expect((await failureOf(started({ enhancers: true }, { providers }))).message).toContain('uses RoleGuard');
  });

  test('a global guard applies too', async () => {
    const seen = [];
    const { send } = await started(
      { enhancers: true },
      { providers: [office(seen), { provide: APP_GUARD, useValue: deny }] },
    );
    await send('x');
    expect(seen).toEqual([]);
  });

  test('a request-scoped guard, which Nest would skip, stops the start', async () => {
    class PerRequest {
      canActivate() {
        return false;
      }
    }
    Injectable({ scope: Scope.REQUEST })(PerRequest);
    const error = await failureOf(started({ enhancers: true }, { providers: [office([], UseGuards(PerRequest))] }));
    expect(error.message).toMatch(/^BackOffice has a @JmsListener.* nor its guards can be request-scoped/);
  });
});

describe('the start warns of', () => {
  class Filter {
    catch() {}
  }
  Catch()(Filter);
  const global = { provide: APP_GUARD, useValue: deny };
  const guardedClass = () => {
    const BackOffice = office([]);
    UseGuards(deny)(BackOffice);
    return BackOffice;
  };

  test.each([
    [
      'a guard and a pipe',
      {},
      () => [office([], UseGuards(deny), UsePipes(new ValidationPipe()))],
      /BackOffice.display has guards and pipes.*'enhancers: true'/,
    ],
    ["a class's guard", { enhancers: false }, () => [guardedClass()], /has guards/],
    ['a global guard', {}, () => [office([]), global], /global guards/],
    ['an exception filter', { enhancers: true }, () => [office([], UseFilters(Filter))], /exception filters/],
  ])('%s that does not run', async (_what, options, providers, text) => {
    expect((await started(options, { providers: providers() })).lines).toEqual([expect.stringMatching(text)]);
  });

  test("neither another method's guard, nor a global one that is turned off on purpose", async () => {
    const providers = [decorating(office([]), 'route', UseGuards(deny)), global];
    expect((await started({ enhancers: false }, { providers })).lines).toEqual([]);
  });
});

test('Terminus reports the indicator, and fails while the broker is away', async () => {
  const { application, broker } = await started(
    {},
    { imports: [TerminusModule.forRoot({ logger: false })], providers: [office([])] },
  );
  const check = () =>
    application.get(HealthCheckService).check([() => application.get(JmsHealthIndicator).isHealthy()]);
  expect(await check()).toMatchObject({ status: 'ok', info: { jms: { listeners: [{ name: 'BackOffice.display' }] } } });
  broker.disconnect();
  const error = await failureOf(check());
  expect([error.getStatus(), error.getResponse().error.jms.reason]).toEqual([
    503,
    expect.stringContaining('disconnected'),
  ]);
});

test('a DTO class validates sends and receipts, and the handler gets an instance', async () => {
  const { broker, jms, send } = clientOnTestBroker();
  const orders = queue('orders', { schema: dtoSchema(Order, { whitelist: true }) });
  const seen = [];
  jms.listen(orders, (order) => void seen.push(order));
  await jms.start();
  await send(orders, [{ id: 'a', lines: [{ count: 1 }], extra: true }]);
  expect(seen).toStrictEqual([
    Object.assign(new Order(), { id: 'a', lines: [Object.assign(new Line(), { count: 1 })] }),
  ]);
  expect(await failureOf(jms.template.convertAndSend(orders, { id: 'a', lines: [{ count: 'x' }] }))).toMatchObject({
    issues: [{ path: ['lines', '0', 'count'], message: 'count must be an integer number' }],
  });
  await send('orders', ['text', [], null, Buffer.from('bytes')]);
  expect([seen.length, broker.deadLetters().length]).toEqual([1, 4]);
});

test("the test broker replaces a real application's broker, and its other options stay", async () => {
  const seen = [];
  const options = {
    url: 'amqp10://127.0.0.1:1',
    username: 'clerk',
    password: 'secret',
    listeners: { 'BackOffice.display': { destination: 'renamed' } },
  };
  const AppModule = moduleOf({
    imports: [JmsModule.forRootAsync({ useFactory: () => options })],
    providers: [office(seen)],
  });
  const broker = createTestBroker();
  const module = await Test.createTestingModule({ imports: [AppModule] })
    .overrideProvider(getJmsTransportToken())
    .useValue(broker)
    .compile();
  closeLater({ close: () => module.close() });
  await module.init();
  await module.get(JmsTemplate).convertAndSend('renamed', 'x');
  await broker.idle();
  expect(seen).toEqual(['x']);
});
