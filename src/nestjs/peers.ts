import type * as Common from '@nestjs/common';
import type * as Core from '@nestjs/core';
import type * as Transformer from 'class-transformer';
import type * as Validator from 'class-validator';
import { whenRequireFails } from '../support/optional-peer.js';
import requirePeers from './require-peers.cjs';

const NEST = { feature: 'jmskit/nestjs', install: '@nestjs/common @nestjs/core' };
const DTO = { feature: 'dtoSchema()', install: 'class-validator class-transformer' };

export const nestCommon = () =>
  requirePeers.common(whenRequireFails({ name: '@nestjs/common', ...NEST })) as typeof Common;

export const nestCore = () => requirePeers.core(whenRequireFails({ name: '@nestjs/core', ...NEST })) as typeof Core;

export const classValidator = () =>
  requirePeers.classValidator(whenRequireFails({ name: 'class-validator', ...DTO })) as typeof Validator;

export const classTransformer = () =>
  requirePeers.classTransformer(whenRequireFails({ name: 'class-transformer', ...DTO })) as typeof Transformer;
