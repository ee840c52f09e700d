// Bundlers follow a literal require(), and within a try block they let the package be absent.
type OnFailure = (error: unknown) => unknown;

export = {
  common(onFailure: OnFailure): unknown {
    try {
      return require('@nestjs/common');
    } catch (error) {
      return onFailure(error);
    }
  },
  core(onFailure: OnFailure): unknown {
    try {
      return require('@nestjs/core');
    } catch (error) {
      return onFailure(error);
    }
  },
  classValidator(onFailure: OnFailure): unknown {
    try {
      return require('class-validator');
    } catch (error) {
      return onFailure(error);
    }
  },
  classTransformer(onFailure: OnFailure): unknown {
    try {
      return require('class-transformer');
    } catch (error) {
      return onFailure(error);
    }
  },
};
