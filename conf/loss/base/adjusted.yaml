# @package loss
# The keys of the paper's methods.
# The strength of the margins or temperatures: 1, or 0.25 with backbone.relative_counts. At 0 it is plain cross-entropy.
gamma: ${tailmargin_lookup:${oc.select:backbone.relative_counts,false},{true:0.25},1.0}
tau: 1.0  # The strength of the offsets.
tuning: theory  # The rule for the adjustment: theory, standard, optimal or auto.
choose_method: false  # Whether auto may choose another method.
objective: worst_class_error  # What optimal and auto aim at; or minimax, balanced_error or macro_f1.
