// Sends a mail to a listener on each broker. It needs no optional peer, unless one of the brokers is Kafka.
import { randomUUID } from 'node:crypto';
import process from 'node:process';
import { JmsListener, createJms, type JmsOptions } from 'jmskit';

export async function postMail(options: JmsOptions, listener: { name?: string }) {
  let resolve;
  const received = new Promise((given) => {
    resolve = given;
  });
  class BackOffice {
    @JmsListener('mail', listener)
    price(mail) {
      resolve(mail.mailId);
    }
  }
  const destination = `test.${randomUUID()}`;
  const listeners = { 'BackOffice.price': { destination } };
  const jms = createJms({ ...options, provision: 'plain', listeners });
  try {
    jms.register(new BackOffice());
    await jms.start();
    await jms.template.convertAndSend(destination, { mailId: '1234' });
    console.log(`Mail #${await received} received`);
  } catch (error) {
    console.log(error.message);
  } finally {
    await jms.close();
  }
}

export async function postOnEveryBroker(options: JmsOptions, listener = { name: 'BackOffice.price' }) {
  for (const url of process.env.BROKER_URLS.split(' ')) await postMail({ url, ...options }, listener);
}
