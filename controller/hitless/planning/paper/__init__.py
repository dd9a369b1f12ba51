"""The paper's work: blocks, the two-flow algorithm, the baseline, the MIP and the reduction."""
