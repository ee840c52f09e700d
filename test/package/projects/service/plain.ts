// This program imports every subpath that has an optional peer, and uses none of them.
import process from 'node:process';
import * as batch from 'jmskit/batch';
import * as kafka from 'jmskit/kafka';
import * as nestjs from 'jmskit/nestjs';
import * as otel from 'jmskit/otel';
import { postOnEveryBroker } from './mail.ts';

globalThis.keptInTheBundle = [batch, kafka, nestjs, otel];
void postOnEveryBroker({}, process.argv[2] === 'unnamed' ? {} : undefined);
