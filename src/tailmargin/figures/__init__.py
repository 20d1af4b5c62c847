"""Every figure of the paper and its appendix."""
