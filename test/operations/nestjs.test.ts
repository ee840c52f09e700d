import { Inject } from '@nestjs/common';
import { JmsTemplate } from 'jmskit';
import { JmsModule } from 'jmskit/nestjs';
import { expect, test } from 'vitest';
import { client, takeFrom, target } from '../conformance/subject.js';
import { gate } from '../support/async.js';
import { BRIEF, bodies, unique } from '../support/clients.js';
import { injecting, listens, moduleOf, startApplication } from '../support/nest.js';

test('a Nest application listens, and drains its handlers before its providers are destroyed', async () => {
  const input = unique();
  const output = unique();
  const began = gate();
  const steps = [];
  class Database {
    onModuleDestroy = () => steps.push('database closed');
  }
  class BackOffice {
    constructor(template) {
      this.template = template;
    }
    async display(text) {
      began.open();
      await new Promise((resolve) => setTimeout(resolve, 100));
      await this.template.convertAndSend(output, text);
      steps.push('handled');
    }
    beforeApplicationShutdown() {
      return this.template.convertAndSend(output, 'goodbye');
    }
  }
  const office = moduleOf({ providers: [injecting(listens(BackOffice, 'display', input), Inject(JmsTemplate))] });
  const application = await startApplication({ imports: [office, JmsModule.forRoot(target)], providers: [Database] });
  await application.get(JmsTemplate).convertAndSend(input, 'letter');
  await began.opened;
  await application.close();

  const jms = client();
  expect(steps).toEqual(['handled', 'database closed']);
  expect(bodies(await takeFrom(jms, output, 2))).toEqual(['letter', 'goodbye']);
  expect(await jms.template.receive(input, BRIEF)).toBeUndefined();
});
