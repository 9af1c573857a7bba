"""A panel and its options → a model with named parameters, checked before any fit."""
