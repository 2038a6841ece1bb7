"""gRPC plumbing: conversion between the model and protobuf, channels and credentials."""
