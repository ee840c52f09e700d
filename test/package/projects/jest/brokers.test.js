const { randomUUID } = require('node:crypto');
const { mkdtempSync } = require('node:fs');
const { JmsError, createJms, queue } = require('jmskit');
const { createJobs, defineJob, taskStep } = require('jmskit/batch');
const { otel } = require('jmskit/otel');
const { exports: subpaths } = require('jmskit/package.json');

const MINUTE = 60_000;

test.each(Object.keys(subpaths))('require() loads %s', (subpath) => {
  expect(() => require(subpath.replace('.', 'jmskit'))).not.toThrow();
});

test.each(process.env.BROKER_URLS.split(' '))(
  'objects, bytes and dead letters pass through %s',
  async (url) => {
    const mails = queue(`test.${randomUUID()}`);
    const jms = createJms({
      url,
      provision: 'plain',
      logger: { warn: jest.fn(), error: jest.fn() },
      middleware: [otel()],
    });
    const seen = [];
    const handler = (payload) => {
      if (payload === 'poison') throw new Error('refused');
      seen.push(payload);
    };
    jms.listen(mails, handler, { retry: { maxAttempts: 1 } });
    await jms.start();
    try {
      for (const payload of [{ mailId: '1234', stamps: [1, 2] }, new Uint8Array([1, 2]), 'poison'])
        await jms.template.convertAndSend(mails, payload, { groupId: url.startsWith('kafka') ? 'one' : undefined });
      const deadLetter = await jms.template.receive(`${mails.name}.DLQ`, { timeout: MINUTE });
      expect(deadLetter.properties.jmskitFailureReason).toBe('refused');
      expect(seen[0]).toStrictEqual({ mailId: '1234', stamps: [1, 2] });
      expect([...seen[1]]).toEqual([1, 2]);
      await expect(jms.template.convertAndSend('', 'x')).rejects.toBeInstanceOf(JmsError);
    } finally {
      await jms.close();
    }
  },
  2 * MINUTE,
);

test(
  'a job runs on the embedded database',
  async () => {
    const job = defineJob('count', { steps: () => [taskStep('select', ({ db }) => db.query('SELECT 1'))] });
    const jobs = createJobs({ dataFolder: mkdtempSync('jobs-') });
    try {
      expect(await jobs.wait(await jobs.launch(job, {}))).toMatchObject({ status: 'completed' });
    } finally {
      await jobs.close();
    }
  },
  2 * MINUTE,
);
