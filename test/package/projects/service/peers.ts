// This program uses each optional peer.
import { mkdtempSync } from 'node:fs';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { INVALID_SPAN_CONTEXT, trace } from '@opentelemetry/api';
import { JmsTemplate } from 'jmskit';
import { createJobs } from 'jmskit/batch';
import { JmsModule } from 'jmskit/nestjs';
import { otel } from 'jmskit/otel';
import { postOnEveryBroker } from './mail.ts';

async function traceMail() {
  const spans = [];
  const startSpan = (name) => {
    spans.push(name);
    return trace.wrapSpanContext(INVALID_SPAN_CONTEXT);
  };
  trace.setGlobalTracerProvider({ getTracer: () => ({ startSpan }) });
  await postOnEveryBroker({ middleware: [otel()] });
  console.log(`${spans.length} spans`);
}

async function startNest() {
  class AppModule {}
  Module({ imports: [JmsModule.forRoot({ url: 'memory://' })] })(AppModule);
  const application = await NestFactory.createApplicationContext(AppModule, { logger: false });
  await application.get(JmsTemplate).convertAndSend('mail', 'Nest has started');
  console.log(await application.get(JmsTemplate).receiveAndConvert('mail'));
  await application.close();
}

async function listJobs(options) {
  const jobs = createJobs(options);
  console.log(await jobs.listExecutions().catch((error) => error.message));
  await jobs.close();
}

async function main() {
  await traceMail();
  await startNest();
  await listJobs({ database: 'postgres://127.0.0.1:1' });
  await listJobs({ dataFolder: mkdtempSync('jobs-') });
}

void main();
