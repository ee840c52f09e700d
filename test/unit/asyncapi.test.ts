import { Parser } from '@asyncapi/parser';
import { JmsListener, createJms, queue, topic, xmlConverter } from 'jmskit';
import { asyncApiDocument } from 'jmskit/asyncapi';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { thrownBy } from '../support/async.js';

const info = { title: 'Post office', version: '1.0.0' };
const Mail = z.object({ mailId: z.string(), weight: z.number().positive(), sentAt: z.coerce.date() });
const Parcel = z.object({
  default: z.string(),
  get contents() {
    return z.array(Parcel);
  },
});

async function parse(document) {
  const { document: parsed, diagnostics } = await new Parser().parse(JSON.stringify(document));
  expect(diagnostics.filter(({ severity }) => severity === 0)).toEqual([]);
  return parsed;
}

test('the official parser reads the listeners, their schemas and what is sent', async () => {
  const mails = queue('mail.queue', { schema: Mail });
  const receipts = topic('receipts', { schema: z.object({ cents: z.int() }) });
  class BackOffice {
    @JmsListener(mails, { sendTo: receipts })
    display() {}
  }
  const jms = createJms({ url: 'memory://' });
  jms.listen('mail.queue', () => undefined);
  jms.register(new BackOffice());
  const servers = { production: { host: 'broker:5672', protocol: 'amqp1' } };
  const parsed = await parse(asyncApiDocument(jms, { info, servers, sends: [queue('parcels', { schema: Parcel })] }));

  const operations = parsed.operations().all();
  expect(operations.map((each) => [each.id(), each.action(), each.channels().all()[0].address()])).toEqual([
    ['mail.queue', 'receive', 'mail.queue'],
    ['BackOffice.display', 'receive', 'mail.queue'],
    ['send.parcels', 'send', 'parcels'],
  ]);
  const [, mail, parcel] = operations.map((each) => each.messages().all()[0]);
  expect([mail.contentType(), mail.payload().properties().weight.exclusiveMinimum()]).toEqual(['application/json', 0]);
  expect(operations[1].reply().channel().address()).toBe('receipts');
  expect(Object.keys(parcel.payload().properties().contents.items().properties())).toEqual(['default', 'contents']);
});

test('any names, and validators without JSON Schema, give a valid document', async () => {
  const jms = createJms({ url: 'memory://' });
  const plain = { '~standard': { version: 1, vendor: 'ours', validate: (value) => ({ value }) } };
  const destinations = [
    ...['a/b', 'a~b', 'a b', '{id}?#', '__proto__', 'constructor', '日本'].map((name) => queue(name)),
    ...[topic('a/b', { schema: plain }), queue('xml', { schema: Mail, converter: xmlConverter({ root: 'mail' }) })],
  ];
  for (const destination of destinations) jms.listen(destination, () => undefined);
  const document = asyncApiDocument(jms, { info });
  expect((await parse(document)).channels().all()).toHaveLength(destinations.length);
  expect(document.channels.xml.messages.message).toEqual({ payload: { $ref: '#/components/schemas/xml' } });
});

test('each type of a shared queue is a message of its own, with its schema', async () => {
  const jms = createJms({ url: 'memory://' });
  jms.listen(queue('events', { schema: Mail, type: 'mail.posted' }), () => undefined, { name: 'posted' });
  jms.listen(queue('events', { schema: z.object({ reason: z.string() }) }), () => undefined, {
    name: 'lost',
    type: 'mail/lost',
  });
  const parsed = await parse(asyncApiDocument(jms, { info }));
  expect(parsed.channels().all()).toHaveLength(1);
  const messages = parsed
    .operations()
    .all()
    .map((each) => each.messages().all()[0]);
  expect(messages.map((message) => [message.name(), Object.keys(message.payload().properties())])).toEqual([
    ['mail.posted', Object.keys(Mail.shape)],
    ['mail/lost', ['reason']],
  ]);
});

test('a document needs a title and a version', () => {
  expect(thrownBy(() => asyncApiDocument(createJms({ url: 'memory://' }), { info: { title: 'x' } })).message).toContain(
    "'version'",
  );
});
