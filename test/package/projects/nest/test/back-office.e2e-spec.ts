import { Test } from '@nestjs/testing';
import { JmsTemplate } from 'jmskit';
import { getJmsTransportToken } from 'jmskit/nestjs';
import { createTestBroker } from 'jmskit/testing';
import request from 'supertest';
import { AppModule } from '../src/app.module';
import { receipts } from '../src/back-office.controller';

it('runs the real module on the test broker, with its guard, its pipe and its health check', async () => {
  const broker = createTestBroker();
  const module = await Test.createTestingModule({ imports: [AppModule] })
    .overrideProvider(getJmsTransportToken())
    .useValue(broker)
    .compile();
  const app = await module.createNestApplication({ logger: false }).init();
  const template = app.get(JmsTemplate);

  await template.convertAndSend('mail', { mailId: '1' }, { properties: { role: 'clerk' } });
  await template.convertAndSend('mail', { mailId: '2' }, { properties: { role: 'guest' } });
  await template.convertAndSend('mail', { mailId: 3 }, { properties: { role: 'clerk' } });
  await broker.idle();
  expect(broker.payloads(receipts)).toEqual([{ mailId: '1' }]);
  expect(broker.deadLetters().map(({ properties }) => properties.jmskitFailureReason)).toEqual([
    expect.stringContaining('Forbidden'),
    expect.stringContaining('mailId must be a string'),
  ]);

  await request(app.getHttpServer()).get('/health').expect(200);
  broker.disconnect();
  await request(app.getHttpServer()).get('/health').expect(503);
  await app.close();
}, 60_000);
