// Prints the spans of a request on each broker, with auto-instrumentation on. The argument `plain` leaves out otel().
const { AmqplibInstrumentation } = require('@opentelemetry/instrumentation-amqplib');
const { HttpInstrumentation } = require('@opentelemetry/instrumentation-http');
const { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } = require('@opentelemetry/sdk-trace-node');

const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
new AmqplibInstrumentation().enable();
new HttpInstrumentation().enable();

const { randomUUID } = require('node:crypto');
const { once } = require('node:events');
const http = require('node:http');
const { createJms } = require('jmskit');
const { otel } = require('jmskit/otel');

/** The handler's own HTTP request has to keep its spans. */
async function callOwnServer() {
  const server = http.createServer((_request, response) => response.end()).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const [response] = await once(http.get({ host: '127.0.0.1', port: server.address().port, agent: false }), 'response');
  await once(response.resume(), 'end');
  await once(server.close(), 'close');
}

async function spansOn(url) {
  exporter.reset();
  const name = `test.${randomUUID()}`;
  const jms = createJms({ url, provision: 'plain', middleware: process.argv[2] === 'plain' ? [] : [otel()] });
  jms.listen(name, () => callOwnServer().then(() => 'done'), { sendTo: `${name}.out` });
  await jms.start();
  await jms.template.convertAndSend(name, 'x');
  await jms.template.receive(`${name}.out`, { timeout: 60_000 });
  await jms.close();
  return exporter.getFinishedSpans().map((span) => span.name.replace(name, 'mail'));
}

async function main() {
  const spans = [];
  for (const url of process.env.BROKER_URLS.split(' ')) spans.push((await spansOn(url)).sort());
  process.stdout.write(JSON.stringify(spans));
}

void main();
