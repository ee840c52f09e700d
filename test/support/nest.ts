import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { JmsListener } from 'jmskit';
import { closeLater } from './clients.js';

// The tests are compiled with standard decorators, and Nest's are of the other kind. These apply them as tsc would.

export function moduleOf(metadata) {
  class TestModule {}
  Module(metadata)(TestModule);
  return TestModule;
}

export function listens(type, method, ...parameters) {
  JmsListener(...parameters)(type.prototype, method, Object.getOwnPropertyDescriptor(type.prototype, method));
  return type;
}

/** Applies decorators to a method, or to a property. */
export function decorating(type, member, ...decorators) {
  const descriptor = Object.getOwnPropertyDescriptor(type.prototype, member);
  for (const decorate of decorators) decorate(type.prototype, member, descriptor);
  return type;
}

export function injecting(type, ...decorators) {
  decorators.forEach((decorate, index) => decorate(type, undefined, index));
  return type;
}

export const startApplication = async (metadata) => {
  const application = await NestFactory.createApplicationContext(moduleOf(metadata), {
    logger: false,
    abortOnError: false,
  });
  closeLater({ close: () => application.close() });
  return application;
};
