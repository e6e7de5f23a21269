"""The paper's algorithm as a readable reference: linopy models, on any linopy solver."""
